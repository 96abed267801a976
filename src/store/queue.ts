import { Field } from './layout.js';
import { NONE, type Ref } from './pages.js';
import type { Records } from './records.js';

/** All that queues and the eviction order need of records. */
export type Headers = Pick<Records, 'i32' | 'setI32' | 'flags' | 'setU8' | 'costBytes'>;

/** Records in order of arrival, linked through their headers. */
export class Queue {
  oldest = NONE;
  bytes = 0;
  length = 0;
  private newest = NONE;

  constructor(private readonly records: Headers) {}

  push(ref: Ref, costBytes: number): void {
    this.join(this.newest, ref);
    this.join(ref, NONE);
    this.bytes += costBytes;
    this.length++;
  }

  pushOldest(ref: Ref, costBytes: number): void {
    this.join(ref, this.oldest);
    this.join(NONE, ref);
    this.bytes += costBytes;
    this.length++;
  }

  remove(ref: Ref, costBytes: number): void {
    this.join(this.records.i32(ref, Field.older), this.records.i32(ref, Field.newer));
    this.bytes -= costBytes;
    this.length--;
  }

  /** Points the neighbours of a record at its new address. */
  moved(ref: Ref): void {
    this.join(this.records.i32(ref, Field.older), ref);
    this.join(ref, this.records.i32(ref, Field.newer));
  }

  private join(older: Ref, newer: Ref): void {
    if (older === NONE) this.oldest = newer;
    else this.records.setI32(older, Field.newer, newer);
    if (newer === NONE) this.newest = older;
    else this.records.setI32(newer, Field.older, older);
  }
}
