import { NO_BYTES } from '../base/bytes.js';
import type { IdList } from '../base/id-list.js';
import { EXTENDED, Field, HEADER_BYTES, LIVE, WIDE_ID } from './layout.js';
import type { Memory } from './memory.js';
import { NONE, type Ref } from './pages.js';
import type { ValueCursor, ValueSpan } from './types.js';

export class Cursor implements ValueCursor {
  version = 0;
  origin = '';
  deadlineMs = Infinity;
  size = 0;
  live = false;
  private ref = NONE;
  private isMetaUnread = false;
  private metaCopy: Uint8Array | undefined;

  constructor(private readonly memory: Memory) {}

  get meta(): Uint8Array | undefined {
    if (this.isMetaUnread && this.ref !== NONE) this.metaCopy = this.memory.records.meta(this.ref);
    this.isMetaUnread = false;
    return this.metaCopy;
  }

  prefetch(hashes: readonly number[], start = 0, end = hashes.length): void {
    this.memory.values.prefetch(hashes, start, end);
  }

  seek(id: string, hash: number, nowMs: number): boolean {
    return this.moveTo(this.memory.values.findHashed(id, hash), nowMs);
  }

  seekIn(ids: IdList, index: number, nowMs: number): boolean {
    return this.moveTo(this.memory.values.findListed(ids, index), nowMs);
  }

  private moveTo(ref: Ref, nowMs: number): boolean {
    const { memory } = this;
    this.ref = ref;
    if (ref === NONE) return false;
    const { bytes, u16, i32, f64 } = memory.pages.segment(ref);
    const at = memory.pages.offset(ref);
    const flags = bytes[at + Field.flags];
    this.version = f64[(at + Field.version) >> 3];
    this.deadlineMs = f64[(at + Field.deadlineMs) >> 3];
    this.origin = memory.origins.name(u16[(at + Field.origin) >> 1]);
    this.live = (flags & LIVE) !== 0 && this.deadlineMs > nowMs;
    this.size = this.live ? i32[(at + Field.size) >> 2] : 0;
    this.isMetaUnread = (flags & EXTENDED) !== 0;
    this.metaCopy = undefined;
    return true;
  }

  touch(): boolean {
    return this.memory.order.touch(this.ref);
  }

  isConfirmed(): boolean {
    const { pages, confirmations } = this.memory;
    const { bytes, i32 } = pages.segment(this.ref);
    const at = pages.offset(this.ref);
    return confirmations.has(bytes[at + Field.confirmation], i32[(at + Field.hash) >> 2]);
  }

  shorten(deadlineMs: number): void {
    if (deadlineMs < this.deadlineMs) this.memory.setDeadline(this.ref, deadlineMs);
  }

  confirm(deadlineMs: number): void {
    this.shorten(deadlineMs);
    this.memory.confirmations.add(this.ref);
  }

  doubt(): void {
    this.memory.confirmations.remove(this.ref);
  }

  locateValue(span: ValueSpan): void {
    const { ref, memory } = this;
    const { bytes, u16 } = memory.pages.segment(ref);
    const at = memory.pages.offset(ref);
    const flags = bytes[at + Field.flags];
    if (flags & EXTENDED) {
      span.at = memory.records.valueOffset(ref);
      span.isCopy = span.at < 0;
      span.bytes = span.isCopy ? this.copyValue() : bytes;
      span.at = Math.max(span.at, 0);
    } else {
      span.at = at + HEADER_BYTES + (u16[(at + Field.idLength) >> 1] << (flags & WIDE_ID ? 1 : 0));
      span.isCopy = false;
      span.bytes = bytes;
    }
  }

  copyValue(): Uint8Array {
    return this.size === 0 ? NO_BYTES : this.memory.records.value(this.ref, 0);
  }
}
