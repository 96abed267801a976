// After CAR, the clock form of ARC (Bansal and Modha, FAST 2004), with sizes. A new entry waits in probation, and moves
// to the main queue only if it is used there, so a scan passes through without pushing out what is in use. In the main
// queue each use, up to three, buys another lap. An entry that is stored again soon after its eviction shows which
// queue was too short, and that queue's share grows: probation's for recency, the main queue's for frequency.
//
// An entry's count of uses is its _warmth_. A use only raises that, and entries move when room is needed. So a read
// touches no other record, and a hot key's other owners are told of at most three uses a lap.

import { EvictionHistory } from './eviction-history.js';
import { Field, IN_MAIN_QUEUE, WARMTH, WARMTH_STEP } from './layout.js';
import { NONE, type Ref } from './pages.js';
import type { Headers } from './queue.js';
import { SizedQueue, weightOf } from './sized-queue.js';

/** A new entry always gets time for its first use, and a scan never gets everything. */
const PROBATION_SHARE_MIN = 0.1;
const PROBATION_SHARE_MAX = 0.8;
/** A miss moves the shares by a full step if this much more room would have avoided it, and otherwise by less. */
const NEAR_MISS_SHARE = 1 / 32;
/** A step is the room of this many entries of the mean size, so that a large entry's miss counts no more. */
const STEP_ENTRIES = 2;
/** Bounds the pause when nearly every entry is warm. */
const MOVES_MAX = 1024;

/**
 * Uses in probation often come in one burst, so they are not carried over. Only the hottest entries keep a lap, or a
 * search that promotes a long run would evict the first of them before it could be used again.
 */
const promoted = (flags: number): number =>
  (flags & ~WARMTH) | IN_MAIN_QUEUE | ((flags & WARMTH) === WARMTH ? WARMTH_STEP : 0);

/** The order in which a set of live records is evicted. Its shares are of what it holds, not of a budget. */
export class EvictionOrder {
  private readonly probation: SizedQueue;
  private readonly main: SizedQueue;
  private readonly history = new EvictionHistory();
  private probationShare = PROBATION_SHARE_MIN;

  /** `budgetBytes` is that of the whole store. */
  constructor(
    private readonly records: Headers,
    budgetBytes: number,
  ) {
    this.probation = new SizedQueue(records, budgetBytes);
    this.main = new SizedQueue(records, budgetBytes);
  }

  get isEmpty(): boolean {
    return this.length === 0;
  }

  private get length(): number {
    return this.probation.length + this.main.length;
  }

  private get bytes(): number {
    return this.probation.bytes + this.main.bytes;
  }

  queueOf(flags: number): SizedQueue {
    return flags & IN_MAIN_QUEUE ? this.main : this.probation;
  }

  /** The flags that a new entry starts with. */
  admit(hash: number): number {
    const { history } = this;
    if (!history.take(hash)) return 0;
    const step = (STEP_ENTRIES / (this.length + 1)) * Math.min(1, NEAR_MISS_SHARE / history.missedByShare);
    const share = this.probationShare + (history.wasInMain ? -step : step);
    this.probationShare = Math.min(PROBATION_SHARE_MAX, Math.max(PROBATION_SHARE_MIN, share));
    return IN_MAIN_QUEUE;
  }

  touch(ref: Ref): boolean {
    const flags = this.records.flags(ref);
    if ((flags & WARMTH) === WARMTH) return false;
    this.records.setU8(ref, Field.flags, flags + WARMTH_STEP);
    return true;
  }

  /**
   * The record to evict for an entry of `comingBytes`. The order must not be empty. NONE if the search only promoted
   * `MOVES_MAX` entries. Each is promoted only once, so a caller that asks again gets a victim in the end.
   */
  chooseVictim(comingBytes: number): Ref {
    const { records } = this;
    for (let moves = 0; ; moves++) {
      const ref = this.next(comingBytes);
      const flags = records.flags(ref);
      const isInMain = (flags & IN_MAIN_QUEUE) !== 0;
      const costBytes = records.costBytes(ref);
      // Reads can warm the main queue as fast as it turns, so there the search has to end with a victim.
      if (!(flags & WARMTH) || (isInMain && moves === MOVES_MAX)) {
        this.history.add(records.i32(ref, Field.hash), isInMain, costBytes / this.bytes, this.length);
        return ref;
      }
      if (moves === MOVES_MAX) return NONE;
      this.queueOf(flags).remove(ref, costBytes);
      records.setU8(ref, Field.flags, isInMain ? flags - WARMTH_STEP : promoted(flags));
      this.main.push(ref, costBytes);
    }
  }

  /** The record whose turn it is to move on or go. */
  private next(comingBytes: number): Ref {
    const { records, probation, main } = this;
    const shareBytes = this.bytes * this.probationShare;
    // Far over its share, probation holds old entries. Small ones that nobody has used must not outstay a new large one.
    const onProbation = probation.first(probation.bytes < 2 * shareBytes, comingBytes);
    if (main.length === 0) return onProbation;
    if (onProbation === NONE) return main.first(true, comingBytes);
    const costBytes = records.costBytes(onProbation);
    // The entry's own bytes are left out, or a large artifact would be evicted by the very next write. A large newcomer
    // takes its room from probation first, but leaves half to the newest entries, which have had no chance of a use.
    const othersBytes = probation.bytes - costBytes + Math.min(comingBytes, shareBytes / 2);
    // Against smaller entries that have been used, a large one has only a part of probation's share.
    const isOverShare =
      othersBytes >= shareBytes || othersBytes * weightOf(costBytes) >= shareBytes * main.meanWeight();
    return isOverShare ? onProbation : main.first(true, comingBytes);
  }
}
