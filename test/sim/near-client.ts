// The production near cache in a process of its own, on connections that keep their order as TCP does.

import { valueId } from '../../src/base/ids.js';
import { NearCache } from '../../src/client/near/cache.js';
import type { Dial, Socket, SocketEvents } from '../../src/client/near/types.js';
import { GRANT_MS } from '../../src/kv/limits.js';
import type { NearConnection } from '../../src/kv/types.js';
import { readOne } from '../support/promised-values.js';
import { SimProcess } from './process.js';
import type { Message } from './wires.js';
import { type SimNode, textOf, type World } from './world.js';

const RESEND_MS = 40;
const RESENDS_MAX = 200;

export interface ClientOptions {
  /** Its URLs. A balancer's leads to any node. */
  nodes: SimNode[] | 'balancer';
  maxBytes?: number;
  tenant?: string;
}

/** One direction of a connection. What the wires lose is sent again, and holds up all that follows it. */
class Stream {
  isCut = false;
  private readonly queue: { arrive(): void; isDue: boolean }[] = [];

  constructor(
    private readonly world: World,
    private readonly ends: Pick<Message, 'from' | 'to' | 'isReply'>,
    private readonly receiver: SimProcess,
  ) {}

  send(request: unknown, arrive: () => void): void {
    const { agenda, wires } = this.world;
    const packet = { arrive, isDue: false };
    const { from, to, isReply } = this.ends;
    const message = { from, to, method: 'near', isReply, isBulk: false, request };
    const transmit = (resends: number): void => {
      const delayMs = wires.delayOf(message);
      if (delayMs === Infinity) {
        if (resends < RESENDS_MAX) agenda.after(RESEND_MS, () => transmit(resends + 1));
        return;
      }
      agenda.after(delayMs, () => {
        packet.isDue = true;
        this.receiver.wake(() => {
          while (this.queue[0]?.isDue && !this.isCut) this.queue.shift()?.arrive();
        });
      });
    };
    this.queue.push(packet);
    transmit(0);
  }
}

export class SimClient {
  readonly process: SimProcess;
  readonly cache: NearCache<{ text: string; formation: string }>;
  hits = 0;
  /** Messages to nodes. */
  sent = 0;
  dials = 0;
  /** Each ends a connection, and tells only the named side. */
  readonly cuts = new Set<(told: 'client' | 'node') => void>();

  constructor(
    private readonly world: World,
    readonly address: string,
    private readonly options: ClientOptions,
  ) {
    const process = new SimProcess(world.agenda, world.chance);
    process.setRate(world.chance.between(1 - world.drift, 1 + world.drift));
    this.process = process;
    const runtime = {
      nowMs: () => process.nowMs(),
      wallMs: () => Math.floor(process.nowMs() + process.sleptMs + process.wallSkewMs),
      after: (delayMs: number, action: () => void) => process.after(delayMs, action),
      soon: (action: () => void) => process.soon(action),
      random: () => process.random(),
    };
    const { nodes, maxBytes = 1 << 20 } = options;
    const targets = nodes === 'balancer' || nodes.length === 0 ? [undefined] : nodes;
    const dialTo =
      (node?: SimNode): Dial =>
      (events) =>
        this.connect(node ?? world.chance.pick(world.nodes), events);
    this.cache = new NearCache(runtime, targets.map(dialTo), maxBytes);
  }

  /** From the near cache, or else through a node. Undefined is also for a read that failed, or could not begin. */
  async read(key: string, through?: SimNode): Promise<string | undefined> {
    const { world } = this;
    const startedAt = world.now;
    if (!this.process.isRunning) return undefined;
    const held = this.cache.read(key, this.process.nowMs());
    if (!held) return this.fetch(key, through ?? world.chance.pick(world.nodes.filter((n) => n.process.isRunning)));
    const { text: value, formation } = held.value;
    this.hits++;
    if (world.isTraced) world.note(`${this.address} read ${key}=${value} from its near cache`);
    world.history.reads.push({ key, value, startedAt, endedAt: startedAt, formation });
    return value;
  }

  private async fetch(key: string, node: SimNode | undefined): Promise<string | undefined> {
    const { world, process } = this;
    const formation = node?.formation;
    if (!node || !formation) return undefined;
    const found = await readOne(node.core, valueId(this.options.tenant ?? 'default', key), 'quorum').catch(
      () => undefined,
    );
    const reply = { from: node.address, to: this.address, method: 'get', isReply: true, isBulk: false, request: key };
    const delayMs = world.wires.delayOf(reply);
    if (!found || formation !== node.formation || delayMs === Infinity) return undefined;
    await new Promise<void>((resolve) => world.agenda.after(delayMs, () => process.wake(resolve)));
    const text = textOf(found.value as Uint8Array);
    this.cache.offer(key, found.version, found.origin, found.size, () => ({ text, formation }), this.process.nowMs());
    return text;
  }

  private connect(node: SimNode, events: SocketEvents): Socket {
    const { world, address } = this;
    const { core, process } = node;
    const up = new Stream(world, { from: address, to: node.address, isReply: false }, process);
    const down = new Stream(world, { from: node.address, to: address, isReply: true }, this.process);
    let connection: NearConnection | undefined;
    const closeClient = (): void => down.send('close', () => events.onClose(false));
    const cut = (told: 'client' | 'node'): void => {
      up.isCut = down.isCut = true;
      this.cuts.delete(cut);
      if (told === 'node') process.wake(() => connection?.close('cut'));
      else this.process.wake(() => events.onClose(false));
    };
    const send = (request: unknown, arrive: () => void): void => {
      if (process.alive) up.send(request, arrive);
      else if (world.wires.deadHostsRefuse) closeClient();
    };
    this.dials++;
    this.cuts.add(cut);
    send('open', () => {
      if (!core.near.isOpen) return closeClient();
      connection = core.near.open(
        { tenant: this.options.tenant ?? 'default' },
        {
          send: (message) => down.send(message, () => events.onMessage(message)),
          close: closeClient,
        },
      );
    });
    return {
      send: (message) => {
        this.sent++;
        send(message, () => connection?.receive(message));
      },
      close: () => {
        this.cuts.delete(cut);
        send('close', () => connection?.close('closed'));
      },
    };
  }
}

const blinkMs = ({ chance }: World): number => chance.between(0.1, 2.5) * GRANT_MS;

export const NEAR_FAULTS: Record<string, (world: World, client: SimClient) => void> = {
  pause(world, { process }) {
    process.pausedUntil = Math.max(process.pausedUntil, world.now + blinkMs(world));
  },
  suspend: (world, { process }) => process.suspend(blinkMs(world)),
  clockJump(world, { process }) {
    process.wallSkewMs += world.chance.between(-1, 1) * world.chance.pick([20, 3_600_000]);
  },
  /** One way or both, its messages come late. */
  lag(world, { address }) {
    const { chance } = world;
    const ends = chance.pick([['to'], ['to'], ['from'], ['to', 'from']] as const);
    const delayMs = chance.pick([20, 60, GRANT_MS, Infinity]);
    const lift = world.wires.add((m) => (ends.some((end) => m[end] === address) ? delayMs : undefined));
    world.agenda.after(2 * blinkMs(world), lift);
  },
  cut({ chance }, { cuts }) {
    chance.pick([...cuts])?.(chance.pick(['client', 'client', 'node'] as const));
  },
};
