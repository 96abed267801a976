// The checker of one counter. An evicted counter rightly starts again from 0, which would look like lost increments
// and repeated numbers. So each is first set to a number that it could never reach from 0: any below that is an eviction.
import type { Findings } from './totals.js';

export const COUNTER_BASE = 1_000_000;
/** Counters are small and in constant use, so only a restore into a full node should evict any. */
const EVICTED_MAX = { count: 2, share: 0.02 };

export type Outcome = number | 'refused' | 'unknown';

export class Counter {
  begun = 0;
  open = 0;
  isEvicted = false;
  #unknown = 0;
  #highest = COUNTER_BASE;
  readonly #numbers = new Set<number>();

  constructor(
    readonly key: string,
    private readonly findings: Findings,
  ) {}

  /** Call it before an increment is sent, and what it gives with the outcome. */
  begin(): (outcome: Outcome) => void {
    const earlier = { highest: this.#highest, isEvicted: this.isEvicted };
    this.begun++;
    this.open++;
    return (outcome) => {
      const { most } = this;
      this.open--;
      if (outcome === 'refused') return;
      if (outcome === 'unknown') this.#unknown++;
      else if (outcome < COUNTER_BASE) this.isEvicted = true;
      else {
        if (this.#numbers.has(outcome)) this.#fail('two increments gave one number', outcome);
        else this.#judge(outcome, earlier.highest + 1, most, earlier.isEvicted);
        this.#numbers.add(outcome);
        this.#highest = Math.max(this.#highest, outcome);
      }
    };
  }

  /** With what a read gives once no increment is open. That is 0 for a miss. */
  settle(value: number): void {
    const { totals } = this.findings;
    totals.add('increments unknown', this.#unknown);
    totals.add(value < COUNTER_BASE ? 'counters evicted' : 'counters checked');
    const least = Math.max(this.#highest, COUNTER_BASE + this.#numbers.size);
    if (!(value < COUNTER_BASE)) this.#judge(value, least, this.most, this.isEvicted);
  }

  private get most(): number {
    return COUNTER_BASE + this.#numbers.size + this.#unknown + this.open;
  }

  #judge(value: number, least: number, most: number, wasEvicted: boolean): void {
    if (wasEvicted) this.#fail('a counter came back after its eviction', value);
    else if (!(value >= least)) this.#fail('a counter lost an increment', value);
    else if (value > most) this.#fail('a counter gained an increment', value);
  }

  #fail(kind: string, value: number): void {
    const counts = `${this.#numbers.size} acknowledged, ${this.#unknown} unknown and ${this.open} open`;
    this.findings.fail(`${kind}: ${this.key} gave ${value - COUNTER_BASE} after ${counts}`);
  }
}

/** Otherwise a cluster that dropped its counters at every fault would pass. */
export function checkEvictions(findings: Findings): void {
  const [evicted, checked] = [findings.totals.of('counters evicted'), findings.totals.of('counters checked')];
  const allowed = EVICTED_MAX.count + EVICTED_MAX.share * checked;
  if (evicted > allowed) findings.fail(`counters in use were lost: ${evicted} of them`);
}
