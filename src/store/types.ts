import type { IdList } from '../base/id-list.js';
import type { Runtime } from '../base/runtime.js';

export interface StoreOptions {
  runtime: Runtime;
  /**
   * Bytes for everything that the store holds: keys, values, index, ghosts and reservations. A write may exceed
   * it by a 32nd for a few turns, and tombstones by their share while ghosts and transfers leave nothing to evict.
   */
  maxBytes: number;
  partitionCount: number;
  /** How long an accepted record keeps its version, whatever happens to its value. */
  ghostMs: number;
  /** Whether the metadata lists the changes that led to its record. The store notes when it drops such a lineage. */
  hasLineage?(meta: Uint8Array | undefined): boolean;
}

/** What a write says about a record, beside its id and value. */
export interface Stamp {
  version: number;
  /** The id of the node that chose the version. */
  origin: string;
  /** On the monotonic clock; Infinity for never. */
  deadlineMs: number;
  /** Opaque to the store. */
  meta?: Uint8Array | undefined;
}

/** What a replica holds for a key. A tombstone or a ghost is a record that is not live. */
export interface ValueRecord extends Stamp {
  live: boolean;
  /** Bytes in the value; 0 unless live. */
  size: number;
  /** Safe to keep, but not to change. Present if the record is live and the caller asked for that many bytes. */
  value: Uint8Array | undefined;
}

/** A value's place: it starts at `at` in `bytes`. */
export interface ValueSpan {
  bytes: Uint8Array | undefined;
  at: number;
  /** `bytes` is a copy of just the value, and may be kept. Otherwise it is on loan, and must be used at once. */
  isCopy: boolean;
}

/** Reads records without making an object for each. What it shows holds until the next call of the store. */
export interface ValueCursor extends Omit<ValueRecord, 'value'> {
  /** Makes the next few hundred seeks quicker, given their hashes. */
  prefetch(hashes: readonly number[], start?: number, end?: number): void;
  /** False if the id has no record. `hash` is `hashId(id)`. */
  seek(id: string, hash: number, nowMs: number): boolean;
  seekIn(ids: IdList, index: number, nowMs: number): boolean;
  /** Takes back the record's confirmation. */
  doubt(): void;
  // The rest is for a live record.
  /** Counts a use. False if more uses change nothing, so that the other owners need not hear of it. */
  touch(): boolean;
  /** A higher version that is accepted in place of a confirmed one is confirmed too. */
  isConfirmed(): boolean;
  /** Brings its deadline forward, if it is later than this one. */
  shorten(deadlineMs: number): void;
  /** Lets this node serve the record alone, and calls `shorten`. */
  confirm(deadlineMs: number): void;
  /** Lends the store's own memory if the value lies there in one piece, as all small ones do. */
  locateValue(span: ValueSpan): void;
  copyValue(): Uint8Array;
}

/**
 * The key-value records of one node. However a record goes (eviction, expiry, `forget`), it stays as a ghost until
 * `ghostMs` after it was last accepted, and then raises its bucket's floor to its version plus one.
 * A record past its deadline is never reported as live. A tombstone goes as soon as its ghost time is over.
 */
export interface ValueStore {
  readonly cursor: ValueCursor;
  /** The record, with its value if that has at most `valueBytesMax` bytes (-1 for none). Not a use of the entry. */
  get(id: string, valueBytesMax: number): ValueRecord | undefined;
  /** The floor of the id's bucket; 0 at first. */
  floor(id: string): number;
  /**
   * Replaces the record whatever its version, copying the bytes; no value makes a tombstone. `accepted` starts the
   * ghost time; without it the old record's ghost time carries over. Evicts to make room, and keeps only a ghost
   * of a value for which there is none. False, with the record unchanged, only if not even a ghost fits.
   */
  put(id: string, stamp: Stamp, value: Uint8Array | undefined, accepted: boolean, nowMs?: number): boolean;
  /** Starts the ghost time of the record again. */
  restartGhostTime(id: string): void;
  /** No value is confirmed any more. */
  doubtAll(): void;
  /** Drops the record by the rule above. */
  forget(id: string): void;

  /** Visits every record of the partition, live or not. `visit` must not change the store. */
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
  ): void;
  /** Visits the partition's live records whose metadata passes `wants`. The others cost far less than in `scan`. */
  scanByMeta(
    partition: number,
    wants: (meta: Uint8Array) => boolean,
    visit: (id: string, version: number, meta: Uint8Array) => void,
  ): void;
  /**
   * Goes through the ids in ascending ranges of a few hundred, from the one that holds `from`. It visits a range's live
   * records in no order, and then yields the id at which the next begins. In between it yields undefined, so that the
   * caller can pause. Records that are added meanwhile may be left out. One caller at a time, who may stop anywhere.
   */
  scanInOrder(
    from: string,
    visit: (id: string, version: number, meta: Uint8Array | undefined) => void,
  ): Generator<string | undefined, void>;
  /** Shows the partition's live entries, and makes nothing for those that `visit` passes over. It must not call the store. */
  survey(partition: number, visit: (entry: ObservedEntry) => void): void;
  /** The same for the entries with this hash. */
  surveyHash(hash: number, visit: (entry: ObservedEntry) => void): void;
  /** Records in the partition, live or not. */
  count(partition: number): number;
  /** A 32-bit sum over the id, version and origin of the partition's live records, kept up to date; 0 for none. */
  digest(partition: number): number;
  bucketFloor(bucket: number): number;
  raiseFloor(bucket: number, floor: number): void;
  /** The highest version in the id's partition whose lineage was dropped, and not replaced by a newer; 0 at first. */
  lineageLostUpTo(id: string): number;
  lineageLostIn(partition: number): number;
  loseLineage(partition: number, upTo: number): void;
  /** Whether a value of this size, metadata included, could stay if all else made room. */
  canKeep(id: string, bytes: number): boolean;
  /** The highest version that was evicted for room from the id's bucket; 0 at first. */
  evictedUpTo(id: string): number;
  /** Removes all records of the partition at once, ghosts too. Floors rise as for any drop. */
  clear(partition: number): void;
}

/** An artifact's bytes. They stay readable, and counted in the budget, until `release`, even after an eviction. */
export interface Blob {
  readonly size: number;
  /** Views of the store's own memory, in order. They must not be used after `release`. */
  slices(start: number, end: number): Uint8Array[];
  release(): void;
}

/** An artifact on its way in. It ends with one call of `publish` or `discard`. */
export interface BlobWriter {
  /** Copies the bytes. Past the reservation it evicts for room; false, with nothing written, if there is none now. */
  write(bytes: Uint8Array): boolean;
  /** Replaces the record under the reserved id whatever its version, and gives back the room that was not used. */
  publish(stamp: Stamp): void;
  discard(): void;
}

/** An artifact, or the tombstone that its deletion leaves (not live). */
export interface ArtifactRecord extends Stamp {
  live: boolean;
  size: number;
}

export interface SizeLimit {
  sizeMax: number;
  /** The tenant's quota, if that is what sets the limit. */
  quotaBytes: number | undefined;
}

/** The artifacts of one node. They share the budget with values, and have no floors or ghosts. */
export interface ArtifactStore {
  /** The largest artifact that can ever fit. */
  readonly sizeMax: number;
  /** The largest that can fit under this id now. */
  limitFor(id: string): SizeLimit;
  get(id: string): ArtifactRecord | undefined;
  /** The bytes of the live record. */
  open(id: string): Blob | undefined;
  touch(id: string): boolean;
  /**
   * Evicts to make room for `bytes` (within `limitFor`). While other transfers hold the room, it waits,
   * first come first served. Rejects with the signal's reason, or when too many already wait.
   */
  reserve(id: string, bytes: number, signal?: AbortSignal): Promise<BlobWriter>;
  /** Replaces the record by a tombstone. These last until their deadline, within a small share of the budget. */
  putTombstone(id: string, stamp: Stamp): void;
  forget(id: string): void;

  /** As in `ValueStore`, but the digest covers tombstones too. */
  scan(partition: number, visit: (id: string, version: number, live: boolean, size: number) => void): void;
  count(partition: number): number;
  digest(partition: number): number;
  evictedUpTo(id: string): number;
}

export type RemovalCause = 'evicted' | 'expired' | 'deleted' | 'replaced' | 'dropped';

/** One object shows every entry in turn, so it holds only during the call. */
export interface ObservedEntry {
  readonly isArtifact: boolean;
  readonly hash: number;
  /** What it counts in the budget. */
  readonly costBytes: number;
  id(): string;
  tenant(): string;
  /** Bytes in the value. */
  size(): number;
  stamp(): Omit<Stamp, 'origin'>;
  /** It has no metadata, and has not expired. */
  isPlain(): boolean;
}

/** Hears of live entries only, and must not call the store. A replaced entry is removed before the new one is stored. */
export interface StoreObserver {
  stored(entry: ObservedEntry): void;
  removed(entry: ObservedEntry, cause: RemovalCause): void;
  /** A value was deleted, whether or not the store held it. */
  deleted?(hash: number): void;
}

export interface TenantUsage {
  maxBytes: number;
  /** Live entries and uploads. */
  usedBytes: number;
}

export interface StoreStats {
  maxBytes: number;
  usedBytes: number;
  /** Live entries. */
  values: number;
  artifacts: number;
  /** Tombstones and ghosts. */
  ghosts: number;
  removals: Record<RemovalCause, number>;
  /** The tenants that have a quota, by name. */
  tenants: Map<string, TenantUsage>;
}

/** One node's memory. It sweeps expired entries and old ghosts by itself, in slices, until it is stopped. */
export interface Store {
  readonly partitionCount: number;
  readonly values: ValueStore;
  readonly artifacts: ArtifactStore;
  /**
   * Replaces all quotas: bytes by tenant name. A tenant at its quota evicts its own entries. What is already stored
   * comes under a new or lowered quota over the next turns.
   */
  setQuotas(quotas: ReadonlyMap<string, number>): void;
  /** Counts memory that lies elsewhere in the budget, and evicts for it. False if there is no room. */
  reserve(bytes: number): boolean;
  release(bytes: number): void;
  /** Returns a function that ends it. */
  observe(observer: StoreObserver): () => void;
  /** Does a slice of the sweep now. False if records that are due are left. */
  retireDue(): boolean;
  stats(): StoreStats;
  stop(): void;
}
