import { isBefore, sortKeys } from '../base/key-order.js';
import type { HashIndex } from './hash-index.js';
import { emptyList, type HashList, HashLists } from './hash-lists.js';
import type { Ref } from './pages.js';
import type { Records } from './records.js';

const RANGE_RECORDS = { usual: 256, most: 640 };
/** The most parts of one split. More would make the first read slower. A large part is split again when read. */
const PARTS_MAX = 128;
const SAMPLES_PER_PART = 4;
const RECORDS_PER_STEP = 64;
/** The index is given up once this share of its records have come or gone. That bounds its size, and pays for the next. */
const CHURN_SHARE = 1 / 4;
const CHURN_MIN = 1024;

/** The ids from `start` up to the next range's. */
interface Range extends HashList {
  start: string;
  startsAfter(id: string): boolean;
}

const rangeFrom = (start: string): Range => ({ start, startsAfter: isBefore(start), ...emptyList() });

/** It yields wherever its caller may pause. */
type Work = Generator<undefined, void>;

/**
 * Finds records by the order of their ids. It cuts the ids into ranges, and keeps each range's hashes in no order.
 * It begins as one range, and a range is split only when it is read: the first read costs one pass over the records,
 * and reading everything about three.
 *
 * Hashes are hints. Reading looks each one up, and takes the records that it finds within the range. So a record may
 * move, change or go without a word to the index, and only a new record's hash has to be noted.
 */
export class RangeIndex {
  private readonly lists = new HashLists();
  private readonly ranges: Range[] = [rangeFrom('')];
  private added = emptyList();
  private churnLeft: number;
  /** Unfinished work holds hashes that no range does. If a reader gives up, the next one finishes it. */
  private work: Work | undefined;

  constructor(
    private readonly index: HashIndex,
    private readonly records: Records,
    partitionCount: number,
  ) {
    let count = 0;
    for (let partition = 0; partition < partitionCount; partition++) count += index.count(partition);
    this.churnLeft = Math.max(CHURN_MIN, count * CHURN_SHARE);
    this.work = this.fill(partitionCount);
  }

  /** False if the index is worn out, and must get no new reader. */
  noteAdded(hash: number): boolean {
    this.lists.push(this.added, hash);
    return --this.churnLeft > 0;
  }

  noteRemoved(): boolean {
    return --this.churnLeft > 0;
  }

  /** As `ValueStore.scanInOrder`, but for records that are not live too. */
  *read(from: string, visit: (id: string, ref: Ref) => void): Generator<string | undefined, void> {
    yield* this.finishWork();
    this.work = this.file(this.added, 0, this.ranges.length);
    this.added = emptyList();
    yield* this.finishWork();
    for (let start = from; ; ) {
      let at = this.placeOf(start, 0, this.ranges.length);
      // Splitting does not help a range that is long because its hashes repeat.
      for (let lengthMax = Infinity; this.ranges[at].length > RANGE_RECORDS.most; ) {
        if (this.ranges[at].length > lengthMax) break;
        lengthMax = this.ranges[at].length * 0.75;
        this.work = this.split(at);
        yield* this.finishWork();
        at = this.placeOf(start, at, this.ranges.length);
      }
      this.readRange(at, visit);
      if (at + 1 === this.ranges.length) return;
      start = this.ranges[at + 1].start;
      yield start;
    }
  }

  private *finishWork(): Work {
    while (this.work?.next().done === false) yield;
    this.work = undefined;
  }

  private *fill(partitionCount: number): Work {
    for (let partition = 0; partition < partitionCount; partition++) {
      this.index.forEach(partition, (_ref, hash) => this.lists.push(this.ranges[0], hash));
      yield;
    }
  }

  /** Leaves the range with each hash that it still needs, once. */
  private readRange(at: number, visit: (id: string, ref: Ref) => void): void {
    const range = this.ranges[at];
    const hashes = [...new Set(this.lists.take(range, range.length))];
    this.forEachWithin(hashes, at, at + 1, (id, hash, ref) => {
      this.add(range, hash);
      visit(id, ref);
    });
  }

  private *split(at: number): Work {
    const range = this.ranges[at];
    const parts = Math.min(PARTS_MAX, Math.ceil(range.length / RANGE_RECORDS.usual));
    const samples = new Set<string>();
    for (const hash of this.lists.sample(range, parts * SAMPLES_PER_PART)) {
      this.forEachWithin([hash], at, at + 1, (id) => samples.add(id));
      yield;
    }
    const starts = sortKeys([...samples]).filter((_, place) => place > 0 && place % SAMPLES_PER_PART === 0);
    this.ranges.splice(at, 1, ...[range.start, ...starts].map(rangeFrom));
    yield* this.file(range, at, at + 1 + starts.length);
  }

  /** Moves each hash of the list to where its records belong, among the ranges from `first` up to `end`. */
  private *file(list: HashList, first: number, end: number): Work {
    const place = (id: string, hash: number): void => this.add(this.ranges[this.placeOf(id, first, end)], hash);
    while (list.length > 0) {
      this.forEachWithin(this.lists.take(list, RECORDS_PER_STEP), first, end, place);
      yield;
    }
  }

  private add(range: Range, hash: number): void {
    if (this.lists.last(range) !== hash) this.lists.push(range, hash);
  }

  /** Ids that share a hash may lie in different ranges. */
  private forEachWithin(
    hashes: readonly number[],
    first: number,
    end: number,
    visit: (id: string, hash: number, ref: Ref) => void,
  ): void {
    const { ranges, index } = this;
    const offer = (ref: Ref, hash: number): void => {
      const id = this.records.id(ref);
      if (ranges[first].startsAfter(id)) return;
      if (end === ranges.length || ranges[end].startsAfter(id)) visit(id, hash, ref);
    };
    for (let each = 0; each < hashes.length; each++) {
      if (each % RECORDS_PER_STEP === 0) index.prefetch(hashes, each, each + RECORDS_PER_STEP);
      index.forEachWithHash(hashes[each], offer);
    }
  }

  private placeOf(id: string, first: number, end: number): number {
    let low = first;
    for (let high = end; high - low > 1; ) {
      const middle = (low + high) >> 1;
      if (this.ranges[middle].startsAfter(id)) high = middle;
      else low = middle;
    }
    return low;
  }
}
