import { Field } from './layout.js';
import { NONE, type Ref } from './pages.js';
import { type Headers, Queue } from './queue.js';

/** Below 1 KiB, and then one for each factor of four, up to 256 KiB and more. */
const BANDS = 6;
/** Ages are kept in 32 bits, which at this pace wrap once a thousand budgets' worth has passed a record. */
const TICKS_PER_BUDGET = 2 ** 22;

const bandOf = (costBytes: number): number => Math.min(BANDS - 1, (33 - Math.clz32(costBytes / 1024)) >> 1);

/**
 * How many times as fast as the smallest an entry ages: about the square root of its size. The size itself would give
 * the most hits, and 1 the most bytes served, while the cost of a miss lies between the two.
 */
export const weightOf = (costBytes: number): number => 1 << bandOf(costBytes);

/**
 * A queue through which large records pass sooner than small ones. Each band of sizes waits in order of arrival, so
 * only the first of each has to be compared. A record's age is the bytes that have joined since it did.
 */
export class SizedQueue {
  bytes = 0;
  length = 0;
  private readonly bands: Queue[];
  private readonly ticksPerByte: number;
  private ticks = 0;

  constructor(
    private readonly records: Headers,
    budgetBytes: number,
  ) {
    this.bands = Array.from({ length: BANDS }, () => new Queue(records));
    this.ticksPerByte = TICKS_PER_BUDGET / budgetBytes;
  }

  push(ref: Ref, costBytes: number): void {
    this.ticks += costBytes * this.ticksPerByte;
    if (this.ticks >= 2 ** 31) this.ticks -= 2 ** 32;
    this.records.setI32(ref, Field.queuedAt, this.ticks);
    this.bands[bandOf(costBytes)].push(ref, costBytes);
    this.bytes += costBytes;
    this.length++;
  }

  pushOldest(ref: Ref, costBytes: number): void {
    const band = this.bands[bandOf(costBytes)];
    this.records.setI32(ref, Field.queuedAt, band.length ? this.records.i32(band.oldest, Field.queuedAt) : this.ticks);
    band.pushOldest(ref, costBytes);
    this.bytes += costBytes;
    this.length++;
  }

  remove(ref: Ref, costBytes: number): void {
    this.bands[bandOf(costBytes)].remove(ref, costBytes);
    this.bytes -= costBytes;
    this.length--;
  }

  moved(ref: Ref): void {
    this.bands[bandOf(this.records.costBytes(ref))].moved(ref);
  }

  /** Over its bytes, not its records. */
  meanWeight(): number {
    let sum = 0;
    for (let band = 0; band < BANDS; band++) sum += this.bands[band].bytes * (1 << band);
    return sum / this.bytes;
  }

  /** The record with the highest age, times its weight if `isWeighted`, once `comingBytes` have joined; or NONE. */
  first(isWeighted: boolean, comingBytes: number): Ref {
    let first = NONE;
    let firstAge = -1;
    for (let band = 0; band < BANDS; band++) {
      const { oldest, length } = this.bands[band];
      if (length === this.length) return oldest;
      if (length === 0) continue;
      const ticks = ((this.ticks | 0) - this.records.i32(oldest, Field.queuedAt)) >>> 0;
      const age = (ticks + comingBytes * this.ticksPerByte) * (isWeighted ? 1 << band : 1);
      if (age <= firstAge) continue;
      first = oldest;
      firstAge = age;
    }
    return first;
  }
}
