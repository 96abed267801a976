import { LRUCache } from 'lru-cache';
import type { Held, Keeper, Link } from './link.js';
import { Links } from './links.js';
import { SleepWatch } from './sleep-watch.js';
import type { Copy, Dial, Runtime } from './types.js';

/** What a copy takes beside its key and its value. */
const COPY_BYTES = 512;
/** No copy is larger than this share of the cache, nor are all that are on offer to one node. */
const OFFERED_SHARE = 1 / 4;
const REPORT_EVERY_MS = 1000;
const TEND_EVERY_MS = 20;

/** Copies that their owners have vouched for. docs/internals/consistency.md has the rules. */
export class NearCache<Value> implements Keeper<Value> {
  private readonly copies: LRUCache<string, Held<Value>>;
  private readonly links: Links<Value>;
  private readonly watch: SleepWatch;
  private tendAtMs = -Infinity;

  constructor(
    runtime: Runtime,
    dials: readonly Dial[],
    private readonly maxBytes: number,
  ) {
    this.links = new Links(runtime, dials, this);
    this.watch = new SleepWatch(runtime);
    this.copies = new LRUCache({
      maxSize: maxBytes,
      sizeCalculation: ({ bytes }) => bytes,
      // A deleted copy needs no release here: its node has recalled it, or `isCurrent` has released it.
      dispose: ({ link, epoch }, key, reason) => reason !== 'delete' && epoch === link.epoch && link.release(key),
    });
  }

  get bytes(): number {
    return this.copies.calculatedSize;
  }

  /** The copy, if a read that begins at `nowMs` may be given it. */
  read(key: string, nowMs: number): Held<Value> | undefined {
    if (this.watch.mayHaveSlept(nowMs)) this.links.endAll();
    const held = this.copies.get(key);
    if (held === undefined || !this.isCurrent(held, nowMs) || !held.link.isGranted(nowMs)) return undefined;
    if (nowMs >= held.reportAtMs && held.link.reportUse(key)) held.reportAtMs = nowMs + REPORT_EVERY_MS;
    return held;
  }

  /** Keeps what a read has brought, if an owner vouches for it. `take` gives the value, and is called at once or never. */
  offer(key: string, version: number, origin: string, valueBytes: number, take: () => Value, nowMs: number): void {
    this.tend(nowMs);
    const held = this.copies.peek(key);
    if (held?.version === version && held.origin === origin && this.isCurrent(held, nowMs)) return;
    const bytes = COPY_BYTES + 2 * key.length + valueBytes;
    const link = this.links.ownerOf(key, nowMs);
    if (!link?.takes(key) || link.offeredBytes + bytes > this.maxBytes * OFFERED_SHARE) return;
    const copy: Copy<Value> = { key, version, origin, value: take(), bytes };
    link.offer(copy, nowMs);
  }

  keep(held: Held<Value>): void {
    this.copies.set(held.key, held);
  }

  holds(key: string, link: Link<Value>): boolean {
    const held = this.copies.peek(key);
    return held?.link === link && held.epoch === link.epoch;
  }

  drop(key: string, link: Link<Value>): void {
    if (this.copies.peek(key)?.link === link) this.copies.delete(key);
  }

  close(): void {
    this.links.close();
    this.copies.clear();
  }

  private isCurrent(held: Held<Value>, nowMs: number): boolean {
    if (held.epoch === held.link.epoch && nowMs < held.servedUntilMs) return true;
    if (held.epoch === held.link.epoch) held.link.release(held.key);
    this.copies.delete(held.key);
    return false;
  }

  private tend(nowMs: number): void {
    if (nowMs < this.tendAtMs) return;
    this.tendAtMs = nowMs + TEND_EVERY_MS;
    this.links.tend(nowMs);
  }
}
