import { ARTIFACT, Field, LIVE } from './layout.js';
import type { Pages, Ref } from './pages.js';
import type { Records } from './records.js';

/** The records that will be due for removal, earliest first: a binary heap of addresses, kept in pages of the pool. */
export class Schedule {
  private readonly heapPages: Ref[] = [];
  private readonly refsPerPage: number;
  private length = 0;

  constructor(
    private readonly pages: Pages,
    private readonly records: Records,
  ) {
    this.refsPerPage = pages.pageBytes / 4;
  }

  firstDueMs(): number {
    return this.length === 0 ? Infinity : this.dueMs(this.first());
  }

  first(): Ref {
    return this.at(1);
  }

  /** Returns when the record is due. Its times and kind must not change until it is removed. */
  add(ref: Ref): number {
    const dueMs = this.dueMs(ref);
    if (dueMs < Infinity) {
      if (++this.length >= this.heapPages.length * this.refsPerPage) this.heapPages.push(this.pages.take());
      this.settle(this.length, ref);
    } else this.records.setI32(ref, Field.position, 0);
    return dueMs;
  }

  remove(ref: Ref): void {
    const position = this.records.i32(ref, Field.position);
    if (position === 0) return;
    const last = this.at(this.length--);
    if (last !== ref) this.settle(position, last);
    if (this.length < (this.heapPages.length - 1) * this.refsPerPage) this.pages.freeChain(this.heapPages.pop() as Ref);
  }

  moved(ref: Ref): void {
    const position = this.records.i32(ref, Field.position);
    if (position !== 0) this.place(position, ref);
  }

  private dueMs(ref: Ref): number {
    const { records } = this;
    return records.flags(ref) & (LIVE | ARTIFACT) ? records.f64(ref, Field.deadlineMs) : records.ghostEndMs(ref);
  }

  private settle(start: number, ref: Ref): void {
    const dueMs = this.dueMs(ref);
    let position = start;
    for (; position > 1 && this.dueMs(this.at(position >> 1)) > dueMs; position >>= 1) {
      this.place(position, this.at(position >> 1));
    }
    for (let child = position * 2; child <= this.length; child = position * 2) {
      if (child < this.length && this.dueMs(this.at(child + 1)) < this.dueMs(this.at(child))) child++;
      if (this.dueMs(this.at(child)) >= dueMs) break;
      this.place(position, this.at(child));
      position = child;
    }
    this.place(position, ref);
  }

  private at(position: number): Ref {
    const page = this.heapPages[(position / this.refsPerPage) | 0];
    return this.records.i32(page, (position & (this.refsPerPage - 1)) * 4);
  }

  private place(position: number, ref: Ref): void {
    const page = this.heapPages[(position / this.refsPerPage) | 0];
    this.records.setI32(page, (position & (this.refsPerPage - 1)) * 4, ref);
    this.records.setI32(ref, Field.position, position);
  }
}
