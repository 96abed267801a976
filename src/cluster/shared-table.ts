// A small table that every node holds whole, for what must outlast the node that wrote it. A node sends its own rows
// to each peer as they change. When it meets a peer, or loses one that may not have told everybody, it also passes on
// the rows of others. With no change nothing is sent.

import { LRUCache } from 'lru-cache';
import { inFairOrder } from '../base/fair-order.js';
import type { Runtime } from '../base/runtime.js';
import { FIRST_RELEASE_PROTOCOL, type Network } from './network.js';
import type { Member } from './types.js';
import type { VersionClock } from './versions.js';

const ROWS_PER_CALL = 100;
const CALL = { timeoutMs: 2000 };
const RETRY_MS = 1000;
const AUTHORS_MAX = 2048;
/** A full table is cut to this share, so that not every new row costs a sort. */
const KEPT_SHARE = 0.9;

/** What a table needs of its node. */
export interface TableHost {
  /** Names this process. */
  run: string;
  network: Network;
  runtime: Runtime;
  versions: VersionClock;
}

export interface TableOptions<Row> {
  name: string;
  rowsMax: number;
  /** Of two rows with one id, an author's later replaces its earlier. Between authors, the earlier stays. */
  idOf(row: Row): string;
  /** A full table drops the oldest rows of its largest groups. */
  groupings?: readonly ((row: Row) => string)[];
}

export interface Versioned<Row> {
  /** The run that wrote it. */
  author: string;
  /** From the version clock: it rises with each row of an author, and follows cause and effect between authors. */
  version: number;
  row: Row;
}

interface Seen {
  run: string;
  /** By author, the version up to which nothing is missing. */
  seen: [string, number][];
}

interface Delivery<Row> {
  run: string;
  rows: Versioned<Row>[];
}

interface Peer {
  address: string;
  /** Undefined until it has said what it holds, and whenever it must say so again. */
  run: string | undefined;
  ownRowsUpTo: number;
  sending: Promise<void> | undefined;
  retryAtMs: number;
}

const byVersion = <Row>(a: Versioned<Row>, b: Versioned<Row>): number =>
  a.version - b.version || Number(a.author > b.author) - Number(a.author < b.author);

export class SharedTable<Row> {
  /** Rises with every change. */
  revision = 0;
  private readonly byId = new Map<string, Versioned<Row>>();
  private readonly seen = new LRUCache<string, number>({ max: AUTHORS_MAX });
  /** By incarnation. */
  private readonly peers = new Map<number, Peer>();
  private ownVersion = 0;
  /** Own rows above this wait for the next `send`, so that a stream of them goes out in batches. */
  private dueVersion = 0;
  /** Counts the times that peers were lost. A delivery that overlaps one must be followed by another. */
  private losses = 0;

  constructor(
    private readonly host: TableHost,
    private readonly options: TableOptions<Row>,
  ) {
    const { network, run } = host;
    network.handle(`${options.name}.holdings`, (): Seen => ({ run, seen: [...this.seen.entries()] }));
    network.handle<Delivery<Row>>(`${options.name}.rows`, (delivery) => {
      // A asks B what it holds, B restarts, and A sends only the rest. B would then believe that it lacks nothing.
      if (delivery.run !== run) throw new Error('the rows are for an earlier run');
      for (const versioned of delivery.rows) this.merge(versioned);
      return null;
    });
  }

  /** Oldest first. */
  rows(): Versioned<Row>[] {
    return [...this.byId.values()].sort(byVersion);
  }

  has(row: Row): boolean {
    return this.byId.has(this.options.idOf(row));
  }

  /** The first release keeps no tables. */
  isKeptBy(address: string): boolean {
    return this.host.network.protocolOf(address) > FIRST_RELEASE_PROTOCOL;
  }

  /** It goes out with the next `send`. A field that is undefined would arrive as null. */
  put(row: Row): void {
    this.ownVersion = this.host.versions.next();
    this.merge({ author: this.host.run, version: this.ownVersion, row });
  }

  /** `reached` are the other nodes that answer now. */
  follow(reached: readonly Member[]): void {
    const able = reached.filter(({ address }) => this.isKeptBy(address));
    const incarnations = new Set(able.map(({ incarnation }) => incarnation));
    const lost = [...this.peers.keys()].filter((incarnation) => !incarnations.has(incarnation));
    for (const incarnation of lost) this.peers.delete(incarnation);
    if (lost.length > 0) {
      this.losses++;
      for (const peer of this.peers.values()) peer.run = undefined;
    }
    for (const { incarnation, address } of able) {
      if (this.peers.has(incarnation)) continue;
      this.peers.set(incarnation, { address, run: undefined, ownRowsUpTo: 0, sending: undefined, retryAtMs: 0 });
    }
  }

  /** Resolves once each peer is up to date or has failed. Never rejects. */
  async send(): Promise<void> {
    const { runtime } = this.host;
    const peers = [...this.peers.values()];
    this.dueVersion = this.ownVersion;
    for (const peer of peers) {
      if (peer.sending || !this.isBehind(peer) || runtime.nowMs() < peer.retryAtMs) continue;
      peer.sending = this.update(peer);
    }
    await Promise.all(peers.map(({ sending }) => sending));
  }

  private isBehind({ run, ownRowsUpTo }: Peer): boolean {
    return this.byId.size > 0 && (run === undefined || ownRowsUpTo < this.dueVersion);
  }

  private async update(peer: Peer): Promise<void> {
    try {
      do await this.deliver(peer);
      while (this.isBehind(peer));
    } catch {
      peer.run = undefined;
      peer.retryAtMs = this.host.runtime.nowMs() + RETRY_MS;
    }
    peer.sending = undefined;
  }

  private async deliver(peer: Peer): Promise<void> {
    const { network, run: ownRun } = this.host;
    const { name } = this.options;
    const { losses } = this;
    let { run } = peer;
    let lacks = ({ author, version }: Versioned<Row>): boolean => author === ownRun && version > peer.ownRowsUpTo;
    if (run === undefined) {
      const holdings = await network.call<Seen>(peer.address, `${name}.holdings`, null, CALL);
      const seen = new Map(holdings.seen);
      lacks = ({ author, version }) => version > (seen.get(author) ?? 0);
      run = holdings.run;
    }
    const { ownVersion } = this;
    const rows = [...this.byId.values()].filter(lacks).sort(byVersion);
    for (let at = 0; at < rows.length; at += ROWS_PER_CALL) {
      const delivery: Delivery<Row> = { run, rows: rows.slice(at, at + ROWS_PER_CALL) };
      await network.call(peer.address, `${name}.rows`, delivery, CALL);
    }
    peer.ownRowsUpTo = ownVersion;
    if (losses === this.losses) peer.run = run;
  }

  private merge(versioned: Versioned<Row>): void {
    const { author, version, row } = versioned;
    if (version <= (this.seen.get(author) ?? 0)) return;
    this.seen.set(author, version);
    this.revision++;
    const id = this.options.idOf(row);
    const held = this.byId.get(id);
    if (!held || held.author === author || byVersion(versioned, held) < 0) this.byId.set(id, versioned);
    if (this.byId.size > this.options.rowsMax) this.trim();
  }

  private trim(): void {
    const { groupings = [], rowsMax, idOf } = this.options;
    const newestFirst = this.rows()
      .map(({ row }) => row)
      .reverse();
    for (const row of inFairOrder(newestFirst, groupings).slice(rowsMax * KEPT_SHARE)) this.byId.delete(idOf(row));
  }
}
