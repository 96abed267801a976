import { BUCKETS_PER_PARTITION, bucketOf, hashId, partitionOfHash } from '../base/ids.js';
import type { Budget } from './budget.js';
import type { EvictionOrder } from './eviction.js';
import { ARTIFACT, Field, LIVE } from './layout.js';
import type { Memory } from './memory.js';
import { NONE, type Ref } from './pages.js';
import type { Quota } from './quotas.js';
import type { RemovalCause, Stamp, StoreOptions } from './types.js';

export const STEPS_PER_SLICE = 512;
/** A write that has evicted for a whole slice may overdraw by this share of the budget. Later slices repay it. */
const OVERDRAFT_SHARE = 1 / 32;

/** The only way out of the store, so that no value's record can go without leaving a ghost or raising a floor. */
export class Reclaimer {
  readonly floors: Float64Array;
  /** By partition, the highest version of a record that went with its lineage. See `kv/metadata.ts`. */
  readonly lineageLost: Float64Array;
  /** Attempts to remove a record for room, by which long work measures its slices. */
  steps = 0;

  constructor(
    private readonly memory: Memory,
    private readonly options: StoreOptions,
    private readonly onOverdrawn: () => void,
  ) {
    this.floors = new Float64Array(options.partitionCount * BUCKETS_PER_PARTITION);
    this.lineageLost = new Float64Array(options.partitionCount);
  }

  raiseFloor(bucket: number, floor: number): void {
    if (floor > this.floors[bucket]) this.floors[bucket] = floor;
  }

  loseLineage(partition: number, upTo: number): void {
    if (upTo > this.lineageLost[partition]) this.lineageLost[partition] = upTo;
  }

  loseLineageOf(ref: Ref): void {
    const { records } = this.memory;
    if (!this.options.hasLineage?.(records.meta(ref))) return;
    const partition = partitionOfHash(records.i32(ref, Field.hash), this.options.partitionCount);
    this.loseLineage(partition, records.f64(ref, Field.version));
  }

  /** Removes the record, but leaves a ghost of a value that was accepted lately. */
  retire(ref: Ref, cause: RemovalCause): void {
    const { memory } = this;
    const { records } = memory;
    const flags = records.flags(ref);
    if (flags & ARTIFACT || records.ghostEndMs(ref) <= this.options.runtime.nowMs()) this.drop(ref, cause);
    else if (flags & LIVE) this.writeGhost(records.id(ref), memory.read(ref, -1), records.ghostEndMs(ref), ref, cause);
  }

  /** Removes the record, whatever its ghost time. */
  drop(ref: Ref, cause: RemovalCause): void {
    const { records } = this.memory;
    if (!(records.flags(ref) & ARTIFACT)) {
      const bucket = bucketOf(records.i32(ref, Field.hash), this.options.partitionCount);
      this.raiseFloor(bucket, records.f64(ref, Field.version) + 1);
      this.loseLineageOf(ref);
    }
    this.memory.erase(ref, cause);
  }

  /** A ghost never costs more than another record of its id, so it needs no room when it replaces one. */
  writeGhost(
    id: string,
    { version, origin, deadlineMs, meta }: Stamp,
    ghostEndMs: number,
    old: Ref,
    cause: RemovalCause,
  ): void {
    if (this.options.hasLineage?.(meta))
      this.loseLineage(partitionOfHash(hashId(id), this.options.partitionCount), version);
    const shape = this.memory.records.shape(id, undefined, 0);
    const stamp = { version, origin, deadlineMs };
    this.memory.write({ id, kind: 0, stamp, shape, ghostEndMs, valueChain: NONE, valueEnd: undefined }, old, cause);
  }

  /** Retires one expired record or old ghost. False if none is due. */
  retireDue(): boolean {
    const dueMs = this.memory.schedule.firstDueMs();
    if (dueMs === Infinity || dueMs > this.options.runtime.nowMs()) return false;
    this.retire(this.memory.schedule.first(), 'expired');
    return true;
  }

  /**
   * One step towards `bytes` of room in the store: what is due goes first. False if eviction cannot make that much
   * room now. The room is for a tenant with the quota `writer`, which is yet to be charged `pendingBytes`.
   */
  reclaimOne(bytes: number, writer?: Quota, pendingBytes = 0): boolean {
    if (this.retireDue()) {
      this.steps++;
      return true;
    }
    if (bytes > this.memory.budget.obtainableBytes) return false;
    return this.evictFrom(this.orderToEvictFrom(writer, pendingBytes), bytes);
  }

  /** One step towards room for an entry of `bytes`. False if the order is empty. */
  evictFrom(order: EvictionOrder, bytes: number): boolean {
    if (order.isEmpty) return false;
    const { memory } = this;
    const { records } = memory;
    const victim = order.chooseVictim(bytes);
    if (victim === NONE) {
      // The search took a whole slice. The write overdraws, which costs less than an entry in use.
      this.steps += STEPS_PER_SLICE;
      return true;
    }
    this.steps++;
    const table = memory.tableOf(records.flags(victim));
    table.noteEviction(records.i32(victim, Field.hash), records.f64(victim, Field.version));
    this.retire(victim, 'evicted');
    return true;
  }

  /** Room for an entry or an upload. The room of the value `replacedId` counts as free. */
  makeRoom(bytes: number, quota: Quota | undefined, replacedId?: string): boolean {
    const { budget } = this.memory;
    if (quota && (bytes > budget.maxBytes || !this.makeRoomIn(quota, bytes, quota, replacedId))) return false;
    return this.makeRoomIn(budget, bytes, quota, replacedId);
  }

  /** Room for a ghost or a tombstone, which no quota limits while the store has room. */
  makeRoomForRemnant(bytes: number, quota: Quota | undefined, replacedId?: string): boolean {
    return this.makeRoomIn(this.memory.budget, bytes, quota, replacedId);
  }

  /** To be called after a write for which no room was made. */
  repayOverdraft(quota: Quota | undefined): void {
    if (this.memory.budget.freeBytes < 0 || (quota && quota.freeBytes < 0)) this.onOverdrawn();
  }

  private makeRoomIn(budget: Budget, bytes: number, quota: Quota | undefined, replacedId?: string): boolean {
    if (bytes <= budget.freeBytes) return true;
    const { records, values, budget: whole } = this.memory;
    const isQuota = budget === quota;
    const overdrawnBytesMax = budget.maxBytes + whole.maxBytes * OVERDRAFT_SHARE;
    // A write makes room for itself, and leaves an excess that it finds to the trimmer.
    const foundBytes = isQuota ? budget.usedBytes : Math.min(budget.usedBytes, overdrawnBytesMax);
    const usedBytesMax = Math.max(budget.maxBytes, foundBytes);
    const lastStep = this.steps + STEPS_PER_SLICE;
    for (;;) {
      // Each step may move or evict the old record.
      const old = replacedId === undefined ? NONE : values.find(replacedId);
      const oldIsLive = old !== NONE && (records.flags(old) & LIVE) !== 0;
      const oldCounts = isQuota ? oldIsLive && records.isInQuota(old) : old !== NONE;
      const addedBytes = oldCounts ? bytes - records.costBytes(old) : bytes;
      const neededBytes = oldIsLive ? bytes : addedBytes;
      const usedBytes = budget.usedBytes + addedBytes;
      const mayOverdraw = this.steps >= lastStep && neededBytes <= budget.obtainableBytes;
      if (addedBytes <= 0 || usedBytes <= usedBytesMax || (mayOverdraw && usedBytes <= overdrawnBytesMax)) {
        if (usedBytes > budget.maxBytes) this.onOverdrawn();
        return true;
      }
      if (isQuota) {
        if (neededBytes > quota.obtainableBytes || !this.evictFrom(quota.order, neededBytes)) return false;
      } else if (quota?.order.isEmpty && quota.ghostBytes > quota.maxBytes) {
        // The tenant's ghosts have outgrown its quota, and must not push out what others store.
        if (!this.retireDue()) return false;
      } else if (!this.reclaimOne(neededBytes, quota, addedBytes)) return false;
    }
  }

  /**
   * A writer at its quota pays for itself, and next any tenant that is over its quota. Otherwise whoever holds the
   * most pays, and the tenants without a quota count as one.
   */
  private orderToEvictFrom(writer: Quota | undefined, pendingBytes: number): EvictionOrder {
    const { budget, order, quotas } = this.memory;
    if (quotas.byTenant.size === 0) return order;
    if (writer && !writer.order.isEmpty && writer.heldBytes + pendingBytes > writer.maxBytes) return writer.order;
    let sharedBytes = budget.usedBytes;
    let largest: Quota | undefined;
    for (const quota of quotas.byTenant.values()) {
      sharedBytes -= quota.heldBytes;
      if (quota.order.isEmpty) continue;
      if (quota.freeBytes < 0) return quota.order;
      if (!largest || quota.heldBytes > largest.heldBytes) largest = quota;
    }
    return largest && (order.isEmpty || largest.heldBytes > sharedBytes) ? largest.order : order;
  }
}
