// S3-FIFO (Yang et al., SOSP 2023), weighted by bytes. A new entry waits in a probation queue, and moves to the main
// queue only if it is hit there, so a scan passes through without pushing out what is in use. An entry that comes
// back soon after it failed probation goes straight to the main queue.

import { Field, IN_MAIN_QUEUE, WARMTH, WARMTH_STEP } from './layout.js';
import { NONE, type Ref } from './pages.js';
import { Queue } from './queue.js';
import type { Records } from './records.js';

const PROBATION_SHARE = 0.1;
const PROMOTION_WARMTH = 2 * WARMTH_STEP;
/** Bounds the pause when nearly every entry is warm. */
const REPRIEVES_MAX = 1024;
const NO_HISTORY = new Int32Array(0);

/** The order in which a set of live records is evicted. It sizes itself by what it holds, not by a budget. */
export class EvictionOrder {
  private readonly probation: Queue;
  private readonly main: Queue;
  /** Hashes of entries that failed probation. A newer one overwrites an older, which is all the ageing it needs. */
  private history = NO_HISTORY;

  constructor(private readonly records: Records) {
    this.probation = new Queue(records);
    this.main = new Queue(records);
  }

  get isEmpty(): boolean {
    return this.probation.length + this.main.length === 0;
  }

  queueOf(flags: number): Queue {
    return flags & IN_MAIN_QUEUE ? this.main : this.probation;
  }

  /** The flags that a new entry starts with. */
  admit(hash: number): number {
    if (this.history.length === 0) return 0;
    const at = (hash >>> 0) % this.history.length;
    if (this.history[at] !== hash) return 0;
    this.history[at] = 0;
    return IN_MAIN_QUEUE;
  }

  touch(ref: Ref): boolean {
    const flags = this.records.flags(ref);
    if ((flags & WARMTH) === WARMTH) return false;
    this.records.setU8(ref, Field.flags, flags + WARMTH_STEP);
    return true;
  }

  /** The record to evict now; NONE if there is none. */
  chooseVictim(): Ref {
    const { records } = this;
    for (let reprieves = 0; ; reprieves++) {
      const onProbation = this.probationIsFull();
      const queue = onProbation ? this.probation : this.main;
      const ref = queue.oldest;
      if (ref === NONE) return NONE;
      const flags = records.flags(ref);
      if ((flags & WARMTH) < (onProbation ? PROMOTION_WARMTH : WARMTH_STEP) || reprieves === REPRIEVES_MAX) {
        if (onProbation) this.remember(records.i32(ref, Field.hash));
        return ref;
      }
      const costBytes = records.costBytes(ref);
      queue.remove(ref, costBytes);
      records.setU8(ref, Field.flags, onProbation ? (flags & ~WARMTH) | IN_MAIN_QUEUE : flags - WARMTH_STEP);
      this.main.push(ref, costBytes);
    }
  }

  private probationIsFull(): boolean {
    const { probation, main } = this;
    if (probation.length === 0 || main.length === 0) return main.length === 0;
    // The oldest entry's own bytes are left out, or a large artifact would be evicted by the very next write.
    return (
      probation.bytes - this.records.costBytes(probation.oldest) >= (probation.bytes + main.bytes) * PROBATION_SHARE
    );
  }

  private remember(hash: number): void {
    const entries = this.probation.length + this.main.length;
    if (entries > this.history.length * 1.5 || entries < this.history.length / 2) {
      // The memory is reused, because garbage outside the heap is collected late.
      const { buffer } = this.history;
      this.history = entries * 4 <= buffer.byteLength ? new Int32Array(buffer, 0, entries) : new Int32Array(entries);
    }
    this.history[(hash >>> 0) % this.history.length] = hash;
  }
}
