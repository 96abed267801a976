// All of the store's memory comes from one pool of equal pages. It grows a segment at a time and only when no page
// is free, so the resident size is the most that was ever in use at once, whatever the pages were used for.

import { copyBytes } from '../base/bytes.js';

/** An address in the pool, counted in units so that it fits 31 bits. */
export type Ref = number;
export const NONE: Ref = 0;

/** What 31 bits reach with the largest unit, less some slack. */
export const POOL_BYTES_MAX = 500 * 2 ** 30;

const SEGMENT_SHIFT_MAX = 24;

class Segment {
  readonly bytes: Uint8Array;
  readonly u16: Uint16Array;
  readonly i32: Int32Array;
  readonly f32: Float32Array;
  readonly f64: Float64Array;

  constructor(readonly buffer: ArrayBuffer) {
    this.bytes = new Uint8Array(buffer);
    this.u16 = new Uint16Array(buffer);
    this.i32 = new Int32Array(buffer);
    this.f32 = new Float32Array(buffer);
    this.f64 = new Float64Array(buffer);
  }
}

const log2Within = (value: number, min: number, max: number): number =>
  Math.min(max, Math.max(min, Math.ceil(Math.log2(value))));

/** The pool. Each page has a link to another, which makes chains: the free list, a large value, a slab's pages. */
export class Pages {
  readonly pageBytes: number;
  readonly unitShift: number;
  private readonly pageShift: number;
  private readonly segmentBytes: number;
  private readonly segmentRefShift: number;
  private readonly segmentRefMask: number;
  private readonly segments: Segment[] = [];
  private firstFree = NONE;
  private firstUntouched: Ref;

  constructor(maxBytes: number) {
    this.pageShift = log2Within(maxBytes / 256, 8, 12);
    this.pageBytes = 1 << this.pageShift;
    this.unitShift = log2Within((maxBytes * 1.01) / 2 ** 31, 3, 8);
    const segmentShift = log2Within(maxBytes / 2, 12, SEGMENT_SHIFT_MAX);
    this.segmentBytes = 1 << segmentShift;
    this.segmentRefShift = segmentShift - this.unitShift;
    this.segmentRefMask = (1 << this.segmentRefShift) - 1;
    // The first page is never used, so that its address can mean "none".
    this.firstUntouched = this.pageBytes >> this.unitShift;
  }

  segment(ref: Ref): Segment {
    return this.segments[ref >> this.segmentRefShift];
  }

  /** In bytes from the start of the segment. */
  offset(ref: Ref): number {
    return (ref & this.segmentRefMask) << this.unitShift;
  }

  /** The bytes of the whole pages that `bytes` need. */
  roundUp(bytes: number): number {
    return Math.ceil(bytes / this.pageBytes) * this.pageBytes;
  }

  next(page: Ref): Ref {
    return this.segment(page).i32[this.linkIndex(page)];
  }

  link(page: Ref, next: Ref): void {
    this.segment(page).i32[this.linkIndex(page)] = next;
  }

  /** Never fails: the budget is kept by those who call it. */
  take(): Ref {
    let page = this.firstFree;
    if (page === NONE) page = this.takeUntouched();
    else this.firstFree = this.next(page);
    this.link(page, NONE);
    return page;
  }

  /** The chain keeps its order in the free list, so pages that lie side by side are taken side by side again. */
  freeChain(first: Ref): void {
    if (first === NONE) return;
    let last = first;
    for (let page = first; page !== NONE; page = this.next(page)) last = page;
    this.link(last, this.firstFree);
    this.firstFree = first;
  }

  /** Frees all but the pages that hold the first `bytes`, and returns what is left. */
  truncateChain(first: Ref, bytes: number): Ref {
    if (bytes === 0) {
      this.freeChain(first);
      return NONE;
    }
    let last = first;
    for (let kept = this.pageBytes; kept < bytes; kept += this.pageBytes) last = this.next(last);
    this.freeChain(this.next(last));
    this.link(last, NONE);
    return first;
  }

  /** Copies the first `length` bytes of `source` into a new chain. */
  writeChain(source: Uint8Array, length: number): Ref {
    let first = NONE;
    let last = NONE;
    for (let done = 0; done < length; done += this.pageBytes) {
      const page = this.take();
      if (last === NONE) first = page;
      else this.link(last, page);
      last = page;
      copyBytes(source, done, this.segment(page).bytes, this.offset(page), Math.min(this.pageBytes, length - done));
    }
    return first;
  }

  readChain(first: Ref, start: number, end: number, target: Uint8Array): void {
    let done = 0;
    for (const view of this.views(first, start, end)) {
      target.set(view, done);
      done += view.length;
    }
  }

  /** The bytes from `start` to `end` of a chain, with one view for each run of neighbouring pages. */
  views(first: Ref, start: number, end: number): Uint8Array[] {
    const views: Uint8Array[] = [];
    const pageUnits = this.pageBytes >> this.unitShift;
    let page = first;
    let position = 0;
    if (start >= end) return views;
    for (; position + this.pageBytes <= start; position += this.pageBytes) page = this.next(page);
    while (position < end) {
      const runPage = page;
      const runStart = position;
      let previous: Ref;
      do {
        previous = page;
        page = this.next(page);
        position += this.pageBytes;
      } while (position < end && page === previous + pageUnits && this.offset(page) !== 0);
      const skipped = Math.max(0, start - runStart);
      const length = Math.min(position, end) - runStart - skipped;
      views.push(Buffer.from(this.segment(runPage).buffer, this.offset(runPage) + skipped, length));
    }
    return views;
  }

  // A segment's links lie behind its last page.
  private linkIndex(page: Ref): number {
    return (this.segmentBytes >> 2) + (this.offset(page) >> this.pageShift);
  }

  private takeUntouched(): Ref {
    const page = this.firstUntouched;
    if (page >> this.segmentRefShift === this.segments.length) {
      const linkBytes = (this.segmentBytes >> this.pageShift) * 4;
      this.segments.push(new Segment(new ArrayBuffer(this.segmentBytes + linkBytes)));
    }
    this.firstUntouched += this.pageBytes >> this.unitShift;
    return page;
  }
}
