import { partitionOf } from '../partition-table.js';
import type { ClientMessage, Copy, NodeMessage, Runtime, Share, Socket } from './types.js';

/** The node's clock may run this much faster than ours. It is the margin that nodes allow each other. */
const CLOCK_MARGIN = 1.15;
/** A grant lasts 70 to 110 ms. */
const RENEW_MS = 35;
/** Grants are asked for until this long after the last read. */
const LINGER_MS = 1000;
/** A node that leaves a question open this long is hung, or gone without a word. */
const SILENCE_MS = 3000;
const MESSAGE_BYTES_MAX = 32_000;
const OFFERED_KEYS_MAX = 4096;
const USED_KEYS_MAX = 128;

/** A copy that a node has vouched for. */
export interface Held<Value> extends Copy<Value> {
  link: Link<Value>;
  epoch: number;
  /** When its TTL is over, and a little before that, since our clock may be slow. */
  expiresAtMs: number;
  servedUntilMs: number;
  /** When its owners should next hear that it is in use. */
  reportAtMs: number;
}

/** What a link needs of the cache. */
export interface Keeper<Value> {
  keep(held: Held<Value>): void;
  holds(key: string, link: Link<Value>): boolean;
  drop(key: string, link: Link<Value>): void;
}

/** In JSON, a character may take six bytes. */
const textBytes = (text: string): number => 6 * text.length + 16;

function* inMessages<Item>(items: readonly Item[], bytesOf: (item: Item) => number): Generator<Item[]> {
  for (let start = 0, end = 0; start < items.length; start = end) {
    let bytes = bytesOf(items[end++]);
    for (; end < items.length && bytes + bytesOf(items[end]) <= MESSAGE_BYTES_MAX; end++) bytes += bytesOf(items[end]);
    yield items.slice(start, end);
  }
}

/** One connection to one node: its grant, and the copies that are on offer to it. */
export class Link<Value> {
  share: Share | undefined;
  /** A copy counts only in the epoch in which it was kept, so raising this ends them all without a scan. */
  epoch = 0;
  /** Of the copies that await an answer. */
  offeredBytes = 0;
  isOpen = true;
  private grantedUntilMs = -Infinity;
  private askedAtMs: number | undefined;
  private wantedUntilMs = -Infinity;
  private isRenewing = false;
  private heardAtMs: number;
  private readonly offeredKeys = new Set<string>();
  private readonly offers = new Map<number, { sentAtMs: number; copies: Copy<Value>[] }>();
  private lastOffer = 0;
  private unsent: Copy<Value>[] = [];
  private released: string[] = [];
  private used: string[] = [];
  private isFlushPlanned = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly socket: Socket,
    private readonly keeper: Keeper<Value>,
  ) {
    this.heardAtMs = runtime.nowMs();
  }

  owns(key: string): boolean {
    const { share } = this;
    return share?.partitions[partitionOf(share.prefix, key, share.partitions.length)] === '1';
  }

  isSilent(nowMs: number): boolean {
    const sinceMs = this.share ? this.askedAtMs : this.heardAtMs;
    return sinceMs !== undefined && nowMs - Math.max(sinceMs, this.heardAtMs) > SILENCE_MS;
  }

  /** Whether what the node has vouched for may be served now. Asking keeps the grant up for a while. */
  isGranted(nowMs: number): boolean {
    this.wantedUntilMs = nowMs + LINGER_MS;
    if (!this.isRenewing) this.renew();
    return nowMs < this.grantedUntilMs;
  }

  takes(key: string): boolean {
    return this.offeredKeys.size < OFFERED_KEYS_MAX && !this.offeredKeys.has(key);
  }

  offer(copy: Copy<Value>, nowMs: number): void {
    this.offeredKeys.add(copy.key);
    this.offeredBytes += copy.bytes;
    this.unsent.push(copy);
    this.planFlush();
    this.isGranted(nowMs);
  }

  release(key: string): void {
    this.released.push(key);
    this.planFlush();
  }

  /** False if enough are waiting to be reported. */
  reportUse(key: string): boolean {
    return this.used.length < USED_KEYS_MAX && this.used.push(key) > 0;
  }

  receive({ share, drop, notice, held, grant }: NodeMessage): void {
    if (!this.isOpen) return;
    this.heardAtMs = this.runtime.nowMs();
    if (share) this.share = share;
    if (drop) this.drop(drop);
    if (notice !== undefined) this.send({ heard: notice });
    if (held) this.onHeld(...held);
    if (grant !== undefined && this.askedAtMs !== undefined) {
      this.onGrant(grant, this.askedAtMs);
      this.askedAtMs = undefined;
    }
  }

  /** Giving the grant back spares the next write a wait. */
  close(): void {
    if (!this.isOpen) return;
    if (this.share) this.send({ leave: true });
    this.isOpen = false;
    this.drop('all');
    this.offers.clear();
    this.socket.close();
  }

  private drop(keys: string[] | 'all'): void {
    if (keys === 'all') this.epoch++;
    else for (const key of keys) this.keeper.drop(key, this);
  }

  /** Counted from our asking. The node counts from its answer, which is later, so our grant always ends first. */
  private onGrant(lengthMs: number, askedAtMs: number): void {
    this.grantedUntilMs = Math.max(this.grantedUntilMs, askedAtMs + lengthMs / CLOCK_MARGIN);
  }

  private onHeld(number: number, ttlsMs: number[]): void {
    const offer = this.offers.get(number);
    if (!offer) return;
    this.offers.delete(number);
    for (const [at, copy] of offer.copies.entries()) {
      this.offeredKeys.delete(copy.key);
      this.offeredBytes -= copy.bytes;
      if (ttlsMs[at] >= 0) this.keep(copy, ttlsMs[at] || Infinity, offer.sentAtMs);
    }
  }

  private keep({ key, version, origin, value, bytes }: Copy<Value>, ttlMs: number, sinceMs: number): void {
    this.keeper.keep({
      key,
      version,
      origin,
      value,
      bytes,
      link: this,
      epoch: this.epoch,
      expiresAtMs: sinceMs + ttlMs,
      servedUntilMs: sinceMs + ttlMs / CLOCK_MARGIN,
      reportAtMs: sinceMs,
    });
  }

  private renew(): void {
    const nowMs = this.runtime.nowMs();
    this.isRenewing = this.isOpen && nowMs < this.wantedUntilMs;
    if (!this.isRenewing) return;
    this.runtime.after(RENEW_MS, () => this.renew());
    if (this.askedAtMs !== undefined) return;
    this.askedAtMs = nowMs;
    const [used, ...more] = inMessages(this.used, textBytes);
    this.used = [];
    this.send(used ? { ask: true, used } : { ask: true });
    for (const rest of more) this.send({ used: rest });
  }

  private planFlush(): void {
    if (this.isFlushPlanned) return;
    this.isFlushPlanned = true;
    this.runtime.soon(() => this.flush());
  }

  private flush(): void {
    const { unsent } = this;
    const released = this.released.filter((key) => this.mayRelease(key));
    this.isFlushPlanned = false;
    this.unsent = [];
    this.released = [];
    if (!this.isOpen) return;
    for (const release of inMessages(released, textBytes)) this.send({ release });
    for (const copies of inMessages(unsent, ({ key, origin }) => textBytes(key) + textBytes(origin))) {
      this.offers.set(++this.lastOffer, { sentAtMs: this.runtime.nowMs(), copies });
      this.send({ offer: [this.lastOffer, copies.map(({ key, version, origin }) => [key, version, origin])] });
    }
  }

  /**
   * Not while we hold or offer the key. We offer a new copy of k, and then release the old one. The node vouches for
   * the new copy, reads the release and forgets k. It would then never tell us of a change.
   */
  private mayRelease(key: string): boolean {
    return !this.offeredKeys.has(key) && !this.keeper.holds(key, this);
  }

  private send(message: ClientMessage): void {
    if (this.isOpen) this.socket.send(message);
  }
}
