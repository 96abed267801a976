import type { Runtime } from '../base/runtime.js';
import { Budget } from './budget.js';
import { Confirmations } from './confirmations.js';
import { EvictionOrder } from './eviction.js';
import { ARTIFACT, EXTENDED, Field, IN_MAIN_QUEUE, LIVE, type Shape, WARMTH } from './layout.js';
import { Changes } from './observer.js';
import { Origins } from './origins.js';
import { NONE, Pages, type Ref } from './pages.js';
import { Pins } from './pins.js';
import { Queue } from './queue.js';
import { type Quota, Quotas } from './quotas.js';
import { Records } from './records.js';
import { Schedule } from './schedule.js';
import type { SizedQueue } from './sized-queue.js';
import { Slabs } from './slabs.js';
import { Table } from './table.js';
import type { RemovalCause, Stamp, StoreOptions, ValueRecord } from './types.js';

/** A record to be written. */
export interface NewRecord {
  id: string;
  /** LIVE and ARTIFACT, as they apply. */
  kind: number;
  stamp: Stamp;
  shape: Shape;
  ghostEndMs: number;
  /** It stays confirmed if the entry that it replaces was. */
  keepsConfirmation?: boolean;
  /** The value's whole pages. The record takes them over. */
  valueChain: Ref;
  /** Ends with the value's tail. */
  valueEnd: Uint8Array | undefined;
}

function mix(state: number, word: number): number {
  const mixed = Math.imul(state ^ word, 0x9e3779b1);
  return mixed ^ (mixed >>> 15);
}

function charge(quota: Quota, flags: number, bytes: number): void {
  if (flags & LIVE) quota.usedBytes += bytes;
  else quota.ghostBytes += bytes;
}

/**
 * Writes and erases records, and keeps the index, queues, schedule, digests and budget in step with them.
 * It knows no rules: callers make room first, and raise floors. Any write or erasure may move other records.
 */
export class Memory {
  readonly budget: Budget;
  readonly pages: Pages;
  readonly records: Records;
  readonly pins: Pins;
  readonly values: Table;
  readonly artifacts: Table;
  /** The eviction order of all tenants that have no quota. */
  readonly order: EvictionOrder;
  readonly quotas: Quotas;
  readonly artifactTombstones: Queue;
  readonly schedule: Schedule;
  readonly changes: Changes;
  readonly confirmations: Confirmations;
  readonly origins = new Origins();
  /** The number of records, by their LIVE and ARTIFACT bits. */
  readonly counts = [0, 0, 0, 0];
  private readonly runtime: Runtime;
  private readonly slabs: Slabs;

  constructor(
    options: StoreOptions,
    private readonly onScheduled: (dueMs: number) => void,
  ) {
    this.runtime = options.runtime;
    this.budget = new Budget(options.maxBytes);
    this.pages = new Pages(options.maxBytes);
    this.slabs = new Slabs(this.pages);
    this.records = new Records(this.pages, this.slabs, Math.floor(options.runtime.nowMs()));
    this.changes = new Changes(this.records, (ref) => this.isPastDeadline(ref));
    this.pins = new Pins(this.pages, this.budget);
    this.values = new Table(this.pages, this.records, options.partitionCount);
    this.confirmations = new Confirmations(this.records, this.values, options.partitionCount);
    this.artifacts = new Table(this.pages, this.records, options.partitionCount);
    this.order = new EvictionOrder(this.records, options.maxBytes);
    this.quotas = new Quotas(this.records, options.maxBytes);
    this.artifactTombstones = new Queue(this.records);
    this.schedule = new Schedule(this.pages, this.records);
  }

  tableOf(flags: number): Table {
    return flags & ARTIFACT ? this.artifacts : this.values;
  }

  isPastDeadline(ref: Ref): boolean {
    const deadlineMs = this.records.f64(ref, Field.deadlineMs);
    return deadlineMs !== Infinity && deadlineMs <= this.runtime.nowMs();
  }

  originOf(ref: Ref): string {
    return this.origins.name(this.records.u16(ref, Field.origin));
  }

  isLive(ref: Ref): boolean {
    return ref !== NONE && (this.records.flags(ref) & LIVE) !== 0 && !this.isPastDeadline(ref);
  }

  read(ref: Ref, valueBytesMax: number): ValueRecord {
    const { records } = this;
    const live = this.isLive(ref);
    const size = live ? records.i32(ref, Field.size) : 0;
    return {
      version: records.f64(ref, Field.version),
      origin: this.originOf(ref),
      deadlineMs: records.f64(ref, Field.deadlineMs),
      meta: records.meta(ref),
      live,
      size,
      value: live && size <= valueBytesMax ? records.value(ref, 0) : undefined,
    };
  }

  /** Writes the record in place of `old`, the record that has its id now or NONE. `cause` is why that goes. */
  write(record: NewRecord, old: Ref, cause: RemovalCause): void {
    const { records } = this;
    const { id, kind, stamp, shape } = record;
    const table = this.tableOf(kind);
    const hash = table.hash(id);
    const origin = this.origins.acquire(stamp.origin);
    const quota = this.quotas.forId(id);
    let standing = 0;
    const confirmation = record.keepsConfirmation && old !== NONE ? records.u8(old, Field.confirmation) : 0;
    if (kind & LIVE) {
      const oldFlags = old === NONE ? 0 : records.flags(old);
      standing = oldFlags & LIVE ? oldFlags & (IN_MAIN_QUEUE | WARMTH) : (quota ? quota.order : this.order).admit(hash);
    }
    if (old !== NONE) this.detach(old, cause);
    const ref = this.slotFor(table, hash, shape, old);
    const { bytes, u16, i32, f64 } = this.pages.segment(ref);
    const at = this.pages.offset(ref);
    f64[(at + Field.version) >> 3] = stamp.version;
    f64[(at + Field.deadlineMs) >> 3] = stamp.deadlineMs;
    i32[(at + Field.hash) >> 2] = hash;
    u16[(at + Field.origin) >> 1] = origin;
    bytes[at + Field.flags] = kind | shape.flags | standing;
    bytes[at + Field.confirmation] = confirmation;
    records.setGhostEndMs(ref, record.ghostEndMs);
    records.writeBody(ref, shape, id, stamp.meta, record.valueChain, record.valueEnd);
    if (quota) {
      records.setInQuota(ref, true);
      charge(quota, kind, shape.costBytes);
    }
    this.queueOf(kind | standing, quota)?.push(ref, shape.costBytes);
    this.account(ref, hash, kind, shape.costBytes, 1);
    this.onScheduled(this.schedule.add(ref));
    if (kind & LIVE) this.changes.stored(ref, hash, kind, shape.costBytes);
  }

  erase(ref: Ref, cause: RemovalCause): void {
    this.tableOf(this.records.flags(ref)).remove(this.records.i32(ref, Field.hash), ref);
    this.detach(ref, cause);
    this.freeSlot(ref);
  }

  /** Counts an entry that found no room as evicted, so that repair does not fetch it again. */
  turnAway(table: Table, id: string, version: number): void {
    table.noteEviction(table.hash(id), version);
    this.changes.turnedAway(id, table.hash(id), table === this.artifacts);
  }

  setDeadline(ref: Ref, deadlineMs: number): void {
    this.schedule.remove(ref);
    this.records.setF64(ref, Field.deadlineMs, deadlineMs);
    this.onScheduled(this.schedule.add(ref));
  }

  setGhostEnd(ref: Ref, endMs: number): void {
    const scheduledByGhostTime = !(this.records.flags(ref) & LIVE);
    if (scheduledByGhostTime) this.schedule.remove(ref);
    this.records.setGhostEndMs(ref, endMs);
    if (scheduledByGhostTime) this.onScheduled(this.schedule.add(ref));
  }

  /** Counts the record under the quota that its tenant has now, if any. No address changes. */
  reassign(ref: Ref): void {
    const { records, quotas } = this;
    const from = quotas.holderOf(ref);
    const to = quotas.forTenant(records.tenant(ref));
    if (from === to) return;
    const flags = records.flags(ref);
    const costBytes = records.costBytes(ref);
    if (from) charge(from, flags, -costBytes);
    if (to) charge(to, flags, costBytes);
    records.setInQuota(ref, to !== undefined);
    if (!(flags & LIVE)) return;
    this.queueOf(flags, from)?.remove(ref, costBytes);
    // It is older than whatever was written since the quotas changed.
    this.queueOf(flags, to)?.pushOldest(ref, costBytes);
  }

  private queueOf(flags: number, quota: Quota | undefined): Queue | SizedQueue | undefined {
    if (flags & LIVE) return (quota ? quota.order : this.order).queueOf(flags);
    return flags & ARTIFACT ? this.artifactTombstones : undefined;
  }

  private slotFor(table: Table, hash: number, shape: Shape, old: Ref): Ref {
    if (old !== NONE && this.records.slotsPerPage(old) === shape.slotsPerPage) return old;
    const ref = this.slabs.allocate(shape.slotsPerPage);
    if (old === NONE) table.add(hash, ref);
    else {
      table.move(hash, old, ref);
      this.freeSlot(old);
    }
    return ref;
  }

  private account(ref: Ref, hash: number, flags: number, costBytes: number, sign: 1 | -1): void {
    const { budget } = this;
    const kind = flags & (LIVE | ARTIFACT);
    this.counts[kind] += sign;
    budget.usedBytes += sign * costBytes;
    if (!(kind & LIVE)) budget.remnantBytes += sign * costBytes;
    if (kind === 0) return;
    // Nodes compare digests, so this sum is part of the peer protocol.
    const { u16, f64 } = this.pages.segment(ref);
    const at = this.pages.offset(ref);
    const version = f64[(at + Field.version) >> 3];
    const originHash = this.origins.hash(u16[(at + Field.origin) >> 1]);
    const term = mix(mix(mix(mix(kind, hash), version | 0), (version / 2 ** 32) | 0), originHash);
    this.tableOf(kind).addToDigest(hash, sign * term);
  }

  /** Undoes all of a write but the slot and its place in the index. */
  private detach(ref: Ref, cause: RemovalCause): void {
    const { records } = this;
    const costBytes = records.costBytes(ref);
    const flags = records.flags(ref);
    const hash = records.i32(ref, Field.hash);
    if (flags & LIVE) this.changes.removed(ref, hash, flags, costBytes, cause);
    const quota = this.quotas.holderOf(ref);
    if (quota) charge(quota, flags, -costBytes);
    this.queueOf(flags, quota)?.remove(ref, costBytes);
    this.schedule.remove(ref);
    this.account(ref, hash, flags, costBytes, -1);
    this.origins.release(records.u16(ref, Field.origin));
    if (!(flags & EXTENDED)) return;
    records.freePiece(ref);
    this.pages.freeChain(records.labelChain(ref));
    this.pins.freeWhenUnread(records.valueChain(ref));
  }

  private freeSlot(ref: Ref): void {
    const movedFrom = this.slabs.free(ref, this.records.slotsPerPage(ref));
    if (movedFrom === NONE) return;
    const flags = this.records.flags(ref);
    this.tableOf(flags).move(this.records.i32(ref, Field.hash), movedFrom, ref);
    this.queueOf(flags, this.quotas.holderOf(ref))?.moved(ref);
    this.records.moved(ref);
    this.schedule.moved(ref);
  }
}
