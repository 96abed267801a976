// A store without keys or values, run by the real eviction order. Given a sample of the keys and the same share of some
// amount of memory, it misses as a store of that size would (Waldspurger et al., "Cache Modeling and Optimization using
// Miniature Simulations", ATC 2017).

import { EvictionOrder } from './eviction.js';
import { Field, IN_MAIN_QUEUE, LIVE, WARMTH } from './layout.js';
import { NONE } from './pages.js';
import type { Headers } from './queue.js';

const FIELDS = [Field.flags, Field.size, Field.hash, Field.older, Field.newer, Field.queuedAt];
const WORD_OF = new Uint8Array(Field.queuedAt + 1);
for (const [word, field] of FIELDS.entries()) WORD_OF[field] = word;

/** The header, the deadline, the pool, and a cell of the eviction history. */
export const MINIATURE_BYTES_PER_SLOT = FIELDS.length * 4 + 8 + 2 + 4;

class SlotHeaders implements Headers {
  private readonly words: Int32Array;

  constructor(slots: number) {
    this.words = new Int32Array(slots * FIELDS.length);
  }

  i32(slot: number, field: number): number {
    return this.words[slot * FIELDS.length + WORD_OF[field]];
  }

  setI32(slot: number, field: number, value: number): void {
    this.words[slot * FIELDS.length + WORD_OF[field]] = value;
  }

  setU8(slot: number, field: number, value: number): void {
    this.setI32(slot, field, value);
  }

  flags(slot: number): number {
    return this.i32(slot, Field.flags);
  }

  costBytes(slot: number): number {
    return this.i32(slot, Field.size);
  }
}

interface Pool {
  order: EvictionOrder;
  bytes: number;
}

/** The room of a store. Pool 0 is all tenants without a quota, and each quota is a further pool. */
export interface Room {
  bytes: number;
  /** What ghosts and transfers take, whatever the size. */
  lostBytes: number;
  bytesByPool: readonly number[];
}

/** The caller numbers the entries from 1 to below `slots`. */
export class Miniature {
  private readonly headers: SlotHeaders;
  private readonly deadlinesMs: Float64Array;
  private readonly poolNumbers: Uint16Array;
  private readonly pools = new Map<number, Pool>();
  private bytes = 0;

  /** It has `scale` times the `room`, which its owner may change at any time. */
  constructor(
    slots: number,
    private readonly room: Room,
    private readonly scale: number,
  ) {
    this.headers = new SlotHeaders(slots);
    this.deadlinesMs = new Float64Array(slots);
    this.poolNumbers = new Uint16Array(slots);
  }

  holds(slot: number, nowMs: number): boolean {
    return this.headers.flags(slot) !== 0 && this.deadlinesMs[slot] > nowMs;
  }

  touch(slot: number): void {
    if (this.headers.flags(slot) !== 0) this.poolOf(slot).order.touch(slot);
  }

  store(slot: number, hash: number, costBytes: number, deadlineMs: number, poolNumber: number): void {
    const { headers, room, scale } = this;
    const oldFlags = headers.flags(slot);
    this.remove(slot);
    const poolBytesMax = room.bytesByPool[poolNumber] * scale;
    const bytesMax = room.bytes * scale - room.lostBytes;
    if (costBytes > Math.min(poolBytesMax, bytesMax)) return;
    this.poolNumbers[slot] = poolNumber;
    const pool = this.poolOf(slot);
    while (pool.bytes + costBytes > poolBytesMax) this.evictFrom(pool, costBytes);
    while (this.bytes + costBytes > bytesMax) this.evictFrom(this.largestPool(), costBytes);
    const flags = LIVE | (oldFlags === 0 ? pool.order.admit(hash) : oldFlags & (IN_MAIN_QUEUE | WARMTH));
    headers.setI32(slot, Field.flags, flags);
    headers.setI32(slot, Field.hash, hash);
    headers.setI32(slot, Field.size, costBytes);
    this.deadlinesMs[slot] = deadlineMs;
    pool.order.queueOf(flags).push(slot, costBytes);
    pool.bytes += costBytes;
    this.bytes += costBytes;
  }

  remove(slot: number): void {
    const flags = this.headers.flags(slot);
    if (flags === 0) return;
    const pool = this.poolOf(slot);
    const costBytes = this.headers.costBytes(slot);
    pool.order.queueOf(flags).remove(slot, costBytes);
    pool.bytes -= costBytes;
    this.bytes -= costBytes;
    this.headers.setI32(slot, Field.flags, 0);
  }

  removeExpired(nowMs: number): void {
    if (this.bytes === 0) return;
    for (let slot = 1; slot < this.deadlinesMs.length; slot++) if (this.deadlinesMs[slot] <= nowMs) this.remove(slot);
  }

  private poolOf(slot: number): Pool {
    let pool = this.pools.get(this.poolNumbers[slot]);
    if (!pool) {
      pool = { order: new EvictionOrder(this.headers, this.room.bytes * this.scale), bytes: 0 };
      this.pools.set(this.poolNumbers[slot], pool);
    }
    return pool;
  }

  /** As in a full store, whoever holds the most pays. */
  private largestPool(): Pool {
    let largest: Pool | undefined;
    for (const pool of this.pools.values()) if (!largest || pool.bytes > largest.bytes) largest = pool;
    return largest as Pool;
  }

  private evictFrom({ order }: Pool, comingBytes: number): void {
    const victim = order.chooseVictim(comingBytes);
    if (victim !== NONE) this.remove(victim);
  }
}
