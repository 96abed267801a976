import { BUCKETS_PER_PARTITION, bucketOf, hashId } from './ids.js';
import { NONE, type Ref } from './pages.js';
import type { Records } from './records.js';

const CELLS_MIN = 4;
const LOAD_MAX = 0.75;
const LOAD_MIN = 0.4;
const LOAD_AFTER_RESIZE = 0.52;
const NO_CELLS = new Int32Array(2);

// A cell is two numbers: a hash and an address. The hash's high bits choose it, since the low ones chose the partition.
const homeOf = (cells: Int32Array, hash: number): number => (((hash >>> 0) * cells.length) / 2 ** 33) << 1;
const after = (cells: Int32Array, at: number): number => (at + 2 === cells.length ? 0 : at + 2);

function place(cells: Int32Array, hash: number, ref: Ref): void {
  let at = homeOf(cells, hash);
  while (cells[at + 1] !== NONE) at = after(cells, at);
  cells[at] = hash;
  cells[at + 1] = ref;
}

function cellOf(cells: Int32Array, hash: number, ref: Ref): number {
  for (let at = homeOf(cells, hash); cells[at + 1] !== NONE; at = after(cells, at)) {
    if (cells[at + 1] === ref) return at;
  }
  throw new Error('a record is missing from the index');
}

/**
 * The index of one kind of record, with what is kept per partition and bucket. Each partition has an open-addressing
 * array of its own, so that a scan or a resize deals with a small part of the store.
 */
export class Table {
  private readonly partitions: Int32Array[];
  private readonly counts: number[];
  private readonly digests: Int32Array;
  private evictedVersions: Float64Array | undefined;
  // Callers make several calls in a row about one id.
  private lastId = '';
  private lastHash = hashId('');
  private lastRef: Ref | undefined;

  constructor(
    private readonly records: Records,
    private readonly partitionCount: number,
  ) {
    this.partitions = new Array(partitionCount).fill(NO_CELLS);
    this.counts = new Array(partitionCount).fill(0);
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
    if (this.lastRef !== undefined) return this.lastRef;
    const cells = this.partitions[this.partitionOf(hash)];
    let at = homeOf(cells, hash);
    while (cells[at + 1] !== NONE && !(cells[at] === hash && this.records.hasId(cells[at + 1], id))) {
      at = after(cells, at);
    }
    this.lastRef = cells[at + 1];
    return this.lastRef;
  }

  add(hash: number, ref: Ref): void {
    const partition = this.partitionOf(hash);
    if (++this.counts[partition] * 2 > this.partitions[partition].length * LOAD_MAX) this.resize(partition);
    place(this.partitions[partition], hash, ref);
    this.lastRef = undefined;
  }

  move(hash: number, from: Ref, to: Ref): void {
    const cells = this.partitions[this.partitionOf(hash)];
    cells[cellOf(cells, hash, from) + 1] = to;
    if (this.lastRef === from) this.lastRef = to;
  }

  remove(hash: number, ref: Ref): void {
    const partition = this.partitionOf(hash);
    const cells = this.partitions[partition];
    let hole = cellOf(cells, hash, ref);
    // Later cells of the run move back, so that no search stops early at the hole.
    for (let at = after(cells, hole); cells[at + 1] !== NONE; at = after(cells, at)) {
      const home = homeOf(cells, cells[at]);
      if (hole < at ? home > hole && home <= at : home > hole || home <= at) continue;
      cells[hole] = cells[at];
      cells[hole + 1] = cells[at + 1];
      hole = at;
    }
    cells[hole + 1] = NONE;
    const sparse = --this.counts[partition] * 2 < cells.length * LOAD_MIN;
    if (sparse && cells.length > CELLS_MIN * 4) this.resize(partition);
    if (this.lastRef === ref) this.lastRef = NONE;
  }

  forEach(partition: number, visit: (ref: Ref) => void): void {
    const cells = this.partitions[partition];
    for (let at = 1; at < cells.length; at += 2) if (cells[at] !== NONE) visit(cells[at]);
  }

  count(partition: number): number {
    return this.counts[partition];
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
    return (bucketOf(hash, this.partitionCount) / BUCKETS_PER_PARTITION) | 0;
  }

  private resize(partition: number): void {
    const old = this.partitions[partition];
    const cells = new Int32Array(2 * Math.max(CELLS_MIN, Math.ceil(this.counts[partition] / LOAD_AFTER_RESIZE)));
    for (let at = 0; at < old.length; at += 2) if (old[at + 1] !== NONE) place(cells, old[at], old[at + 1]);
    this.partitions[partition] = cells;
  }
}
