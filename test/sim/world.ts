// A cluster of production cores (store, membership, replication) on a simulated clock and network.

import { UnavailableError } from '../../src/base/errors.js';
import { partitionOf, valueId } from '../../src/base/ids.js';
import type { Log } from '../../src/base/log.js';
import type { Network } from '../../src/cluster/network.js';
import type { Shape } from '../../src/cluster/ring.js';
import { replaceIf } from '../../src/kv/atomic/updates.js';
import { createCore } from '../../src/kv/core.js';
import { prefixMark, tagMark } from '../../src/kv/purge/marks.js';
import type { Consistency, Core } from '../../src/kv/types.js';
import { History, type Violation, type WriteRecord } from '../support/history.js';
import { readEach, writeEach } from '../support/promised-values.js';
import { Agenda } from './agenda.js';
import { Chance } from './chance.js';
import { SimFolder } from './folder.js';
import { SimProcess } from './process.js';
import { Restores } from './restores.js';
import { Wires } from './wires.js';

const USUAL_DRIFT = 0.03;
/** Two clocks that are this far off in opposite ways use up nearly all of `LEASE_MARGIN`. */
export const DRIFT_MAX = 0.065;

export interface WorldOptions {
  seed?: number;
  size?: number;
  replication?: number;
  maxBytes?: number;
  deadAfterMs?: number;
  shape?: Shape;
  markRoomBytes?: number;
  /** Monotonic clocks differ from true time by up to this share. */
  drift?: number;
  /** Gives every node a snapshot folder. */
  snapshotWaitMs?: number;
  /** Receives the nodes' logs and all that is done to them. */
  trace?: (line: string) => void;
  /** Called with each new core, before it starts. */
  tamper?: (core: Core, parts: NodeParts) => void;
}

export interface NodeParts {
  network: Network;
  runtime: SimProcess;
  log: Log;
}

/** A broken promise that a client saw, other than in the history of reads. */
export interface Finding {
  kind: string;
  at: number;
}

export interface NodeOptions {
  zone?: string;
  /** Without it, the seeds are like a DNS name: the addresses of all nodes that are meant to run. */
  seeds?: string[];
}

export interface WriteOptions {
  ttlMs?: number;
  /** The value is padded to this size. */
  bytes?: number;
  consistency?: Consistency;
  tags?: string[];
  byRound?: boolean;
}

export interface BatchWrite extends WriteOptions {
  key: string;
  value: string | undefined;
}

export const idOf = (key: string): string => valueId('default', key);
export const textOf = (bytes: Uint8Array): string => Buffer.from(bytes).toString('latin1').trimEnd();

export class SimNode {
  address: string;
  process!: SimProcess;
  core!: Core;
  /** It has been drained or taken away, and is not meant to run again. */
  retired = false;
  /** It outlasts the node's runs. */
  folder: SimFolder | undefined;
  /** The messages of all its runs. */
  readonly logged: string[] = [];
  /** In place of the world's, from its next start on. */
  replication: number | undefined;

  constructor(
    private readonly world: World,
    readonly id: string,
    private readonly options: NodeOptions,
  ) {
    this.address = id;
    if (world.options.snapshotWaitMs !== undefined) this.folder = new SimFolder();
  }

  get phase(): string {
    return this.process.alive ? this.core.progress().phase : 'dead';
  }

  get formation(): string | undefined {
    return this.core.membership.placement?.view.formation;
  }

  start(address = this.address): void {
    const { world, id } = this;
    const { maxBytes = 1 << 20, deadAfterMs = 10_000, snapshotWaitMs = 0, tamper } = world.options;
    world.note(`${id} starts at ${address}`);
    // A restart that was planned before a drain brings the node back for good.
    this.retired = false;
    this.address = address;
    // Time spent down is told by the machine's clock, which a restart does not set.
    const wallSkewMs = (this.folder && this.process?.wallSkewMs) ?? 0;
    this.process = new SimProcess(world.agenda, world.chance);
    this.process.wallSkewMs = wallSkewMs;
    this.process.setRate(world.chance.between(1 - world.drift, 1 + world.drift));
    const write = (fields: object, message: string): void => {
      world.note(`${id}: ${message}`, fields);
      this.logged.push(message);
      if (message === 'entered a new view') world.noteView(this.core);
      world.restores.hear(message, fields, world.now);
    };
    const log: Log = { debug() {}, info: write, warn: write, error: write };
    const network = world.wires.attach(address, this.process);
    this.core = createCore({
      runtime: this.process,
      network,
      log,
      node: { id, address, zone: this.options.zone ?? '' },
      replication: this.replication ?? world.options.replication ?? 3,
      maxBytes,
      deadAfterMs,
      shape: world.shape,
      markRoomBytes: world.options.markRoomBytes,
      snapshot: this.folder && { folder: this.folder.usedBy(this.process), waitMs: snapshotWaitMs },
      seeds: async () => this.options.seeds ?? world.active.map((node) => node.address),
    });
    world.cores.push(this.core);
    tamper?.(this.core, { network, runtime: this.process, log });
    this.core.start();
  }

  crash(): void {
    this.world.note(`${this.id} crashes`);
    this.process.alive = false;
  }

  restart(address?: string): void {
    this.crash();
    this.start(address);
  }

  pause(durationMs: number): void {
    this.world.note(`${this.id} pauses for ${Math.round(durationMs)} ms`);
    this.process.pausedUntil = Math.max(this.process.pausedUntil, this.world.now + durationMs);
  }

  /** As SIGTERM does: hands its share over, then ends. */
  async drainAndStop(): Promise<string> {
    this.world.note(`${this.id} drains`);
    this.retired = true;
    const result = await this.terminate();
    // It ended without leaving, so the others still count on its vote.
    if (result !== 'left') this.restartLater();
    return result;
  }

  /** The same for a node that is meant to run again. It never ends if the node crashes meanwhile. */
  async terminate(): Promise<string> {
    const { core } = this;
    const result = await core.drain(true);
    if (this.folder) await core.save();
    if (this.core === core) this.crash();
    return result;
  }

  private restartLater(): void {
    this.retired = false;
    this.world.agenda.after(1000, () => this.process.alive || this.start());
  }

  /** The value in this node's own store. */
  holds(key: string): string | undefined {
    const value = this.core.store.values.get(idOf(key), Infinity)?.value;
    return value && textOf(value);
  }

  evict(key: string): void {
    this.core.store.values.forget(idOf(key));
  }

  /** Undefined deletes. Gives whether the write was acknowledged. */
  write(key: string, value: string | undefined, options: WriteOptions = {}): Promise<boolean> {
    return this.writeBatch([{ key, value, ...options }], options.consistency)[0];
  }

  /** The keys differ. Those that do not go by a round go in one call. */
  writeBatch(writes: BatchWrite[], consistency: Consistency = 'quorum'): Promise<boolean>[] {
    const { world, core, formation } = this;
    const contentOf = ({ value, bytes = 0, ttlMs = 0, tags = [] }: BatchWrite) => ({
      value: value === undefined ? null : Buffer.from(value.padEnd(bytes), 'latin1'),
      ttlMs,
      tags,
    });
    const plain = writes.filter(({ byRound }) => !byRound);
    const ids = plain.map(({ key }) => idOf(key));
    const writings = writeEach(core, ids, plain.map(contentOf), consistency);
    return writes.map(async (write) => {
      const { key, value, ttlMs = 0, tags = [] } = write;
      const record: WriteRecord = { key, value, ttlMs, tags, startedAt: world.now, ackedAt: Infinity, formation };
      world.history.writes.push(record);
      const writing = write.byRound
        ? core.values.update(idOf(key), replaceIf({}, value === undefined ? undefined : contentOf(write)))
        : writings[plain.indexOf(write)];
      const version = await writing.catch(expectUnavailable);
      if (world.isTraced) world.note(`${this.id} wrote ${key}=${value}: ${version}`, { startedAt: record.startedAt });
      if (version === 'unavailable') return false;
      if (consistency !== 'one' && formation && formation === this.formation) record.ackedAt = world.now;
      return true;
    });
  }

  async purge(what: { prefix: string } | { tag: string }): Promise<boolean> {
    const { world, formation } = this;
    const startedAt = world.now;
    const name = 'tag' in what ? tagMark(idOf(''), what.tag) : prefixMark(idOf(what.prefix));
    world.failedPurges++;
    const isAcknowledged = (await this.core.purge(name).catch(expectUnavailable)) !== 'unavailable';
    if (isAcknowledged) world.failedPurges--;
    world.note(`${this.id} purged: ${isAcknowledged}`, { ...what, startedAt });
    if (isAcknowledged && formation === this.formation) {
      world.history.purges.push({ ...what, startedAt, ackedAt: world.now, formation });
    }
    return isAcknowledged;
  }

  read(key: string, consistency: Consistency = 'quorum'): Promise<string | undefined> {
    return this.readBatch([key], consistency)[0];
  }

  readBatch(keys: string[], consistency: Consistency = 'quorum'): Promise<string | undefined>[] {
    const { world, formation } = this;
    const startedAt = world.now;
    return readEach(this.core, keys.map(idOf), consistency).map(async (reading, index) => {
      const key = keys[index];
      const found = await reading.catch(expectUnavailable);
      if (found === 'unavailable') return found;
      const value = found && textOf(found.value as Uint8Array);
      if (world.isTraced) world.note(`${this.id} read ${key}=${value}`, { startedAt });
      if (consistency !== 'one' && formation && formation === this.formation) {
        world.history.reads.push({ key, value, startedAt, endedAt: world.now, formation });
      }
      return value;
    });
  }
}

function expectUnavailable(error: unknown): 'unavailable' {
  if (error instanceof UnavailableError) return 'unavailable';
  throw error;
}

export class World {
  readonly agenda = new Agenda();
  readonly history = new History();
  readonly restores = new Restores();
  readonly nodes: SimNode[] = [];
  /** Also those of runs that have ended. */
  readonly cores: Core[] = [];
  readonly chance: Chance;
  readonly wires: Wires;
  readonly shape: Shape;
  /** Counting those that are under way. */
  failedPurges = 0;
  readonly disputedViews: string[] = [];
  private readonly findings: Finding[] = [];
  private readonly views = new Map<string, string>();

  constructor(readonly options: WorldOptions) {
    this.chance = new Chance(options.seed ?? 1);
    this.wires = new Wires(this.agenda, this.chance);
    this.shape = options.shape ?? { partitionCount: 4, ringPointsPerNode: 8 };
    this.add(options.size ?? 3);
  }

  /** A world whose nodes are all ready. */
  static async formed(options: WorldOptions = {}): Promise<World> {
    const world = new World(options);
    await world.settle();
    return world;
  }

  get now(): number {
    return this.agenda.now;
  }

  get drift(): number {
    return this.options.drift ?? USUAL_DRIFT;
  }

  /** A copy's time is counted on one clock and reported to another. */
  get ttlSlack(): number {
    return 1 + 4 * this.drift;
  }

  /** The keys that clients have read, by path, over all runs of all nodes. */
  get reads(): { local: number; quorum: number } {
    const counts = this.cores.map((core) => core.counts().reads);
    return counts.reduce((a, b) => ({ local: a.local + b.local, quorum: a.quorum + b.quorum }));
  }

  get active(): SimNode[] {
    return this.nodes.filter((node) => !node.retired);
  }

  /** Spares the most frequent notes their wording. */
  get isTraced(): boolean {
    return this.options.trace !== undefined;
  }

  note(text: string, fields?: object): void {
    this.options.trace?.(`${this.now.toFixed(2).padStart(9)} ${text} ${fields ? JSON.stringify(fields) : ''}`);
  }

  report(kind: string, fields: object): void {
    this.note(`found: ${kind}`, fields);
    this.findings.push({ kind, at: this.now, ...fields });
  }

  /** All nodes that enter a view must find the same members and owners in it. */
  noteView(core: Core): void {
    const { formation, view } = core.progress();
    const name = `${formation} ${view}`;
    const routes = Array.from({ length: Math.min(4, this.shape.partitionCount) }, (_, at) => core.topology.route(at));
    const content = JSON.stringify(
      routes.map(({ members, ownerMask, targetMask }) => [members, ownerMask, targetMask]),
    );
    if ((this.views.get(name) ?? content) !== content) this.disputedViews.push(name);
    this.views.set(name, content);
  }

  add(count = 1, options: NodeOptions = {}): SimNode[] {
    const added = Array.from(
      { length: count },
      (_, at) => new SimNode(this, `n${this.nodes.length + at + 1}`, options),
    );
    this.nodes.push(...added);
    for (const node of added) node.start();
    return added;
  }

  /** Loses all messages from one group to the other. Gives the function that mends the cut. */
  cutOneWay(from: SimNode[], to: SimNode[]): () => void {
    this.note(`cut from ${from.map(({ id }) => id)} to ${to.map(({ id }) => id)}`);
    const [senders, receivers] = [from, to].map((group) => new Set(group.map(({ address }) => address)));
    return this.wires.add((message) => (senders.has(message.from) && receivers.has(message.to) ? Infinity : undefined));
  }

  /** Cuts the group off from all other nodes, both ways. */
  isolate(...group: SimNode[]): () => void {
    const rest = this.nodes.filter((node) => !group.includes(node));
    const mends = [this.cutOneWay(group, rest), this.cutOneWay(rest, group)];
    return () => {
      for (const mend of mends) mend();
    };
  }

  ownersOf(key: string, asked = this.active.find((node) => node.process.alive) as SimNode): SimNode[] {
    const { ownerIds } = asked.core.topology.route(partitionOf(idOf(key), this.shape.partitionCount));
    return ownerIds.map((id) => this.nodes.find((node) => node.id === id) as SimNode);
  }

  run(durationMs: number): Promise<void> {
    return this.agenda.run(durationMs);
  }

  /** Runs the world until the work ends. */
  async finish<Result>(work: Promise<Result>, limitMs = 60_000): Promise<Result> {
    let isDone = false;
    const end = (): void => {
      isDone = true;
    };
    work.then(end, end);
    await this.agenda.run(limitMs, () => isDone);
    if (!isDone) throw new Error(`not finished after ${limitMs} ms`);
    // What the script does next begins after this ended, not at the same instant.
    await this.run(0.001);
    return work;
  }

  async until(condition: () => boolean, limitMs: number, what: string): Promise<void> {
    for (const endAt = this.now + limitMs; !condition(); await this.run(50)) {
      if (this.now < endAt) continue;
      const states = this.nodes.map((node) => `${node.id} ${node.phase} ${JSON.stringify(node.core.progress())}`);
      throw new Error(`${what} did not happen within ${limitMs} ms:\n${states.join('\n')}`);
    }
  }

  /** Waits until the nodes are ready, alone in one view, with nothing on the move. */
  settle(nodes = this.active, limitMs = 40_000): Promise<void> {
    const isSettled = (): boolean => {
      const { formation, view } = nodes[0].core.progress();
      return nodes.every(({ core, phase }) => {
        const progress = core.progress();
        const members = core.topology.members();
        if (phase !== 'ready' || progress.formation !== formation || progress.view !== view) return false;
        if (members.length !== nodes.length || !members.every((member) => core.topology.isReachable(member)))
          return false;
        return Array.from({ length: this.shape.partitionCount }, (_, at) => core.topology.route(at)).every(
          (route) => route.ownerMask === route.targetMask && route.ownersNeeded === route.targetsNeeded,
        );
      });
    };
    return this.until(isSettled, limitMs, 'settling');
  }

  violations(): (Violation | Finding)[] {
    return [...this.judge(this.history), ...this.findings];
  }

  judge(history: History): Violation[] {
    return this.restores.split(history).flatMap((part) => part.violations(this.ttlSlack));
  }
}
