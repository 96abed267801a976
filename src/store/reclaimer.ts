import { BUCKETS_PER_PARTITION, bucketOf } from './ids.js';
import { ARTIFACT, Field, LIVE } from './layout.js';
import type { Memory } from './memory.js';
import { NONE, type Ref } from './pages.js';
import type { RemovalCause, Stamp, StoreOptions } from './types.js';

/** The only way out of the store, so that no value's record can go without leaving a ghost or raising a floor. */
export class Reclaimer {
  readonly floors: Float64Array;
  readonly removals: Record<RemovalCause, number> = { evicted: 0, expired: 0, deleted: 0, replaced: 0, dropped: 0 };
  /** Calls of `reclaimOne` so far, by which long work measures its slices. */
  steps = 0;

  constructor(
    private readonly memory: Memory,
    private readonly options: StoreOptions,
  ) {
    this.floors = new Float64Array(options.partitionCount * BUCKETS_PER_PARTITION);
  }

  raiseFloor(bucket: number, floor: number): void {
    if (floor > this.floors[bucket]) this.floors[bucket] = floor;
  }

  countRemoval(ref: Ref, cause: RemovalCause): void {
    if (ref !== NONE && this.memory.records.flags(ref) & LIVE) this.removals[cause]++;
  }

  /** Removes the record, but leaves a ghost of a value that was accepted lately. */
  retire(ref: Ref, cause: RemovalCause): void {
    const { memory } = this;
    const { records } = memory;
    const flags = records.flags(ref);
    if (flags & ARTIFACT || records.ghostEndMs(ref) <= this.options.runtime.nowMs()) this.drop(ref, cause);
    else if (flags & LIVE) {
      this.removals[cause]++;
      this.writeGhost(records.id(ref), memory.read(ref, -1), records.ghostEndMs(ref), ref);
    }
  }

  /** Removes the record, whatever its ghost time. */
  drop(ref: Ref, cause: RemovalCause): void {
    const { records } = this.memory;
    if (!(records.flags(ref) & ARTIFACT)) {
      const bucket = bucketOf(records.i32(ref, Field.hash), this.options.partitionCount);
      this.raiseFloor(bucket, records.f64(ref, Field.version) + 1);
    }
    this.countRemoval(ref, cause);
    this.memory.erase(ref);
  }

  /** A ghost never costs more than another record of its id, so it needs no room when it replaces one. */
  writeGhost(id: string, { version, origin, deadlineMs }: Stamp, ghostEndMs: number, old: Ref): void {
    const shape = this.memory.records.shape(id, undefined, 0);
    const stamp = { version, origin, deadlineMs };
    this.memory.write({ id, kind: 0, stamp, shape, ghostEndMs, valueChain: NONE, valueEnd: undefined }, old);
  }

  /** Retires one expired record or old ghost. False if none is due. */
  retireDue(): boolean {
    const dueMs = this.memory.schedule.firstDueMs();
    if (dueMs === Infinity || dueMs > this.options.runtime.nowMs()) return false;
    this.retire(this.memory.schedule.first(), 'expired');
    return true;
  }

  /** One step towards `bytes` of room: what is due goes first. False if eviction cannot make that much room now. */
  reclaimOne(bytes: number): boolean {
    const { memory } = this;
    const { records } = memory;
    this.steps++;
    if (this.retireDue()) return true;
    const victim = bytes > memory.budget.obtainableBytes ? NONE : memory.order.chooseVictim();
    if (victim === NONE) return false;
    const table = memory.tableOf(records.flags(victim));
    table.noteEviction(records.i32(victim, Field.hash), records.f64(victim, Field.version));
    this.retire(victim, 'evicted');
    return true;
  }

  makeRoom(bytes: number): boolean {
    while (this.memory.budget.freeBytes < bytes) if (!this.reclaimOne(bytes)) return false;
    return true;
  }
}
