import { bucketOf, partitionOfHash } from '../base/ids.js';
import { Cursor } from './cursor.js';
import { Field, LIVE, SIZE_MAX } from './layout.js';
import type { Memory } from './memory.js';
import { NONE, type Ref } from './pages.js';
import type { Reclaimer } from './reclaimer.js';
import type { Table } from './table.js';
import type { ObservedEntry, Stamp, StoreOptions, ValueRecord, ValueStore } from './types.js';

/** Reads remove nothing, so a record and a floor that are read in one turn agree, in whichever order. */
export class Values implements ValueStore {
  readonly cursor: Cursor;
  private readonly table: Table;

  constructor(
    private readonly memory: Memory,
    private readonly reclaimer: Reclaimer,
    private readonly options: StoreOptions,
    private readonly onRoom: () => void,
  ) {
    this.table = memory.values;
    this.cursor = new Cursor(memory);
  }

  get(id: string, valueBytesMax: number): ValueRecord | undefined {
    const ref = this.table.find(id);
    return ref === NONE ? undefined : this.memory.read(ref, valueBytesMax);
  }

  floor(id: string): number {
    return this.reclaimer.floors[bucketOf(this.table.hash(id), this.options.partitionCount)];
  }

  put(id: string, stamp: Stamp, value: Uint8Array | undefined, accepted: boolean, nowMs?: number): boolean {
    const { memory, reclaimer, table } = this;
    const shape = memory.records.shape(id, stamp.meta, value ? value.length : 0);
    const quota = memory.quotas.forId(id);
    const fits = value
      ? shape.size <= SIZE_MAX && reclaimer.makeRoom(shape.costBytes, quota, id)
      : reclaimer.makeRoomForRemnant(shape.costBytes, quota, id);
    if (!fits && !reclaimer.makeRoomForRemnant(memory.records.shape(id, undefined, 0).costBytes, quota, id))
      return false;

    const old = table.find(id);
    let ghostEndMs = old === NONE ? -Infinity : memory.records.ghostEndMs(old);
    if (accepted) ghostEndMs = (nowMs ?? this.options.runtime.nowMs()) + this.options.ghostMs;
    if (old !== NONE && !this.options.hasLineage?.(stamp.meta)) reclaimer.loseLineageOf(old);
    const cause = value ? 'replaced' : 'deleted';
    if (fits) {
      const valueChain = value ? memory.pages.writeChain(value, shape.chainedBytes) : NONE;
      const kind = value ? LIVE : 0;
      // Only a higher version inherits the confirmation. The same one may come by repair and then, late, by its round,
      // with too much time left.
      const keepsConfirmation =
        accepted && value !== undefined && old !== NONE && stamp.version > memory.records.f64(old, Field.version);
      memory.write({ id, kind, stamp, shape, ghostEndMs, keepsConfirmation, valueChain, valueEnd: value }, old, cause);
      if (!value) memory.changes.deleted(table.hash(id));
      return true;
    }
    reclaimer.writeGhost(id, stamp, ghostEndMs, old, cause);
    if (value) memory.turnAway(table, id, stamp.version);
    return true;
  }

  restartGhostTime(id: string): void {
    const ref = this.table.find(id);
    if (ref !== NONE) this.memory.setGhostEnd(ref, this.options.runtime.nowMs() + this.options.ghostMs);
  }

  doubtAll(): void {
    this.memory.confirmations.clear();
  }

  forget(id: string): void {
    const ref = this.table.find(id);
    if (ref !== NONE) this.reclaimer.retire(ref, 'dropped');
  }

  scan(
    partition: number,
    visit: (
      id: string,
      version: number,
      live: boolean,
      size: number,
      origin: string,
      meta: Uint8Array | undefined,
      deadlineMs: number,
    ) => void,
  ): void {
    const { memory } = this;
    const { records } = memory;
    this.table.forEach(partition, (ref) => {
      const live = memory.isLive(ref);
      const size = live ? records.i32(ref, Field.size) : 0;
      visit(
        records.id(ref),
        records.f64(ref, Field.version),
        live,
        size,
        memory.originOf(ref),
        records.meta(ref),
        records.f64(ref, Field.deadlineMs),
      );
    });
  }

  scanByMeta(
    partition: number,
    wants: (meta: Uint8Array) => boolean,
    visit: (id: string, version: number, meta: Uint8Array) => void,
  ): void {
    const { memory } = this;
    const { records } = memory;
    this.table.forEach(partition, (ref) => {
      const meta = records.meta(ref);
      if (meta && wants(meta) && memory.isLive(ref)) visit(records.id(ref), records.f64(ref, Field.version), meta);
    });
  }

  scanInOrder(
    from: string,
    visit: (id: string, version: number, meta: Uint8Array | undefined) => void,
  ): Generator<string | undefined, void> {
    const { memory } = this;
    return this.table.forEachInOrder(from, (id, ref) => {
      if (memory.isLive(ref)) visit(id, memory.records.f64(ref, Field.version), memory.records.meta(ref));
    });
  }

  survey(partition: number, visit: (entry: ObservedEntry) => void): void {
    this.table.forEach(partition, this.showingLive(visit));
  }

  surveyHash(hash: number, visit: (entry: ObservedEntry) => void): void {
    this.table.forEachWithHash(hash, this.showingLive(visit));
  }

  count(partition: number): number {
    return this.table.count(partition);
  }

  digest(partition: number): number {
    return this.table.digest(partition);
  }

  bucketFloor(bucket: number): number {
    return this.reclaimer.floors[bucket];
  }

  raiseFloor(bucket: number, floor: number): void {
    this.reclaimer.raiseFloor(bucket, floor);
  }

  lineageLostUpTo(id: string): number {
    return this.reclaimer.lineageLost[partitionOfHash(this.table.hash(id), this.options.partitionCount)];
  }

  lineageLostIn(partition: number): number {
    return this.reclaimer.lineageLost[partition];
  }

  loseLineage(partition: number, upTo: number): void {
    this.reclaimer.loseLineage(partition, upTo);
  }

  canKeep(id: string, bytes: number): boolean {
    const { records, quotas, budget } = this.memory;
    const { costBytes } = records.shape(id, undefined, bytes);
    return costBytes <= Math.min(budget.maxBytes, quotas.forId(id)?.maxBytes ?? Infinity);
  }

  evictedUpTo(id: string): number {
    return this.table.evictedUpTo(id);
  }

  clear(partition: number): void {
    // Addresses change as records go; ids do not.
    const ids: string[] = [];
    this.table.forEach(partition, (ref) => ids.push(this.memory.records.id(ref)));
    for (const id of ids) this.reclaimer.drop(this.table.find(id), 'dropped');
    this.onRoom();
  }

  private showingLive(visit: (entry: ObservedEntry) => void): (ref: Ref) => void {
    const { records, changes } = this.memory;
    const nowMs = this.options.runtime.nowMs();
    return (ref) => {
      const isLive = records.flags(ref) & LIVE && records.f64(ref, Field.deadlineMs) > nowMs;
      if (isLive) visit(changes.show(ref, records.costBytes(ref)));
    };
  }
}
