// Connections are made, and made again, only when a read has found a value. So there is no timer, and an idle client is silent.
import { type Keeper, Link } from './link.js';
import type { Dial, NodeMessage, Runtime } from './types.js';

const PAUSE_MS = { first: 100, most: 5000, mostIfPointless: 60_000 };
/** A connection that lasts this long has mended whatever came before it. */
const STEADY_MS = 5000;
const EXTRA_LINKS_MAX = 16;

interface Slot<Value> {
  dial: Dial;
  link: Link<Value> | undefined;
  failures: number;
  dialledAtMs: number;
  retryAtMs: number;
}

const slotFor = <Value>(dial: Dial): Slot<Value> => ({
  dial,
  link: undefined,
  failures: 0,
  dialledAtMs: 0,
  retryAtMs: 0,
});

/** A link for each URL, and more where one URL leads to several nodes, as a load balancer's does. */
export class Links<Value> {
  private readonly slots: Slot<Value>[];
  private extras: Slot<Value>[] = [];
  /** Looks for a node that owns what the linked ones do not. */
  private scout: Slot<Value>;
  private scoutings = 0;
  private isClosed = false;

  constructor(
    private readonly runtime: Runtime,
    dials: readonly Dial[],
    private readonly keeper: Keeper<Value>,
  ) {
    // Each client has its own order, which spreads clients over the nodes and keeps each one's keys on few.
    const first = Math.floor(runtime.random() * dials.length);
    this.slots = dials.map((_, at) => slotFor(dials[(first + at) % dials.length]));
    this.scout = slotFor(dials[first]);
  }

  /** Opens the connections that are due, and ends those that have fallen silent. */
  tend(nowMs: number): void {
    if (this.isClosed) return;
    for (const slot of this.slots) if (!slot.link && nowMs >= slot.retryAtMs) this.open(slot);
    for (const slot of this.all()) if (slot.link?.isSilent(nowMs)) this.end(slot, false);
  }

  ownerOf(key: string, nowMs: number): Link<Value> | undefined {
    for (const { link } of this.slots) if (link?.owns(key)) return link;
    for (const { link } of this.extras) if (link?.owns(key)) return link;
    this.explore(nowMs);
    return undefined;
  }

  close(): void {
    this.isClosed = true;
    this.endAll();
  }

  /** Ends every link, and so every copy that a node has vouched for. */
  endAll(): void {
    for (const slot of this.all()) this.end(slot, false);
  }

  private all(): Slot<Value>[] {
    return [...this.slots, ...this.extras, this.scout];
  }

  private explore(nowMs: number): void {
    const { scout, slots, extras } = this;
    if (this.isClosed || scout.link || nowMs < scout.retryAtMs || extras.length >= EXTRA_LINKS_MAX) return;
    const working = slots.filter(({ link }) => link?.share);
    if (working.length === 0 || slots.some(({ link }) => link && !link.share)) return;
    scout.dial = working[this.scoutings++ % working.length].dial;
    this.open(scout);
  }

  private open(slot: Slot<Value>): void {
    const socket = slot.dial({
      onMessage: (message) => slot.link === link && this.receive(slot, link, message),
      onClose: (isRefused) => slot.link === link && this.end(slot, isRefused),
    });
    const link: Link<Value> = new Link(this.runtime, socket, this.keeper);
    slot.link = link;
    slot.dialledAtMs = this.runtime.nowMs();
  }

  private receive(slot: Slot<Value>, link: Link<Value>, message: NodeMessage): void {
    const node = link.share ? undefined : message.share?.node;
    if (node !== undefined && this.all().some((other) => other.link?.share?.node === node)) {
      this.end(slot, true);
      return;
    }
    link.receive(message);
    if (node === undefined || slot !== this.scout) return;
    this.extras.push(slot);
    this.scout = slotFor(slot.dial);
  }

  private end(slot: Slot<Value>, isPointless: boolean): void {
    const { link } = slot;
    const nowMs = this.runtime.nowMs();
    if (!link) return;
    if (link.share && nowMs - slot.dialledAtMs >= STEADY_MS) slot.failures = 0;
    const mostMs = isPointless ? PAUSE_MS.mostIfPointless : PAUSE_MS.most;
    const pauseMs = Math.min(PAUSE_MS.first * 2 ** slot.failures++, mostMs);
    slot.retryAtMs = nowMs + pauseMs * (0.5 + this.runtime.random() / 2);
    slot.link = undefined;
    this.extras = this.extras.filter((other) => other !== slot);
    link.close();
  }
}
