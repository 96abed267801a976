import type { IdList } from '../base/id-list.js';
import { BUCKETS_PER_PARTITION, bucketOf, hashId, partitionOfHash } from '../base/ids.js';
import { HashIndex } from './hash-index.js';
import { NONE, type Pages, type Ref } from './pages.js';
import { RangeIndex } from './range-index.js';
import type { Records } from './records.js';

/** The records of one kind, values or artifacts, with what is kept per partition and bucket. */
export class Table {
  private readonly index: HashIndex;
  private readonly digests: Int32Array;
  /** Only a listing makes one. */
  private ranges: RangeIndex | undefined;
  private evictedVersions: Float64Array | undefined;
  // Callers make several calls in a row about one id.
  private lastId = '';
  private lastHash = hashId('');
  private lastRef: Ref | undefined;

  constructor(
    pages: Pages,
    private readonly records: Records,
    private readonly partitionCount: number,
  ) {
    this.index = new HashIndex(pages, records, partitionCount);
    this.digests = new Int32Array(partitionCount);
  }

  hash(id: string): number {
    if (id !== this.lastId) {
      this.lastId = id;
      this.lastHash = hashId(id);
      this.lastRef = undefined;
    }
    return this.lastHash;
  }

  /** The address holds until any record is removed or replaced. */
  find(id: string): Ref {
    const hash = this.hash(id);
    this.lastRef ??= this.index.find(this.partitionOf(hash), hash, id);
    return this.lastRef;
  }

  /** For a caller that has the hash already. The calls that follow about this id need neither hash nor search. */
  findHashed(id: string, hash: number): Ref {
    this.lastId = id;
    this.lastHash = hash;
    this.lastRef = this.index.find(this.partitionOf(hash), hash, id);
    return this.lastRef;
  }

  findListed(ids: IdList, index: number): Ref {
    const hash = ids.hashes[index];
    return this.index.find(this.partitionOf(hash), hash, ids, index);
  }

  prefetch(hashes: readonly number[], start: number, end: number): void {
    this.index.prefetch(hashes, start, end);
  }

  add(hash: number, ref: Ref): void {
    this.index.add(this.partitionOf(hash), hash, ref);
    this.lastRef = undefined;
    if (this.ranges?.noteAdded(hash) === false) this.ranges = undefined;
  }

  move(hash: number, from: Ref, to: Ref): void {
    this.index.move(this.partitionOf(hash), hash, from, to);
    if (this.lastRef === from) this.lastRef = to;
  }

  remove(hash: number, ref: Ref): void {
    this.index.remove(this.partitionOf(hash), hash, ref);
    if (this.lastRef === ref) this.lastRef = NONE;
    if (this.ranges?.noteRemoved() === false) this.ranges = undefined;
  }

  forEach(partition: number, visit: (ref: Ref) => void): void {
    this.index.forEach(partition, visit);
  }

  forEachWithHash(hash: number, visit: (ref: Ref) => void): void {
    this.index.forEachWithHash(hash, visit);
  }

  forEachInOrder(from: string, visit: (id: string, ref: Ref) => void): Generator<string | undefined, void> {
    this.ranges ??= new RangeIndex(this.index, this.records, this.partitionCount);
    return this.ranges.read(from, visit);
  }

  count(partition: number): number {
    return this.index.count(partition);
  }

  digest(partition: number): number {
    return this.digests[partition] >>> 0;
  }

  addToDigest(hash: number, term: number): void {
    this.digests[this.partitionOf(hash)] += term;
  }

  evictedUpTo(id: string): number {
    return this.evictedVersions?.[bucketOf(this.hash(id), this.partitionCount)] ?? 0;
  }

  noteEviction(hash: number, version: number): void {
    this.evictedVersions ??= new Float64Array(this.partitionCount * BUCKETS_PER_PARTITION);
    const bucket = bucketOf(hash, this.partitionCount);
    this.evictedVersions[bucket] = Math.max(this.evictedVersions[bucket], version);
  }

  private partitionOf(hash: number): number {
    return partitionOfHash(hash, this.partitionCount);
  }
}
