import type { Call } from './calls.js';
import type { Outcome } from './connections.js';

/** What became of the items of a load. Each item of a batch counts. */
export class Tally {
  items = 0;
  served = 0;
  /** Told to come again, by 503 and `Retry-After`. */
  refused = 0;
  /** The rest, by cause. */
  readonly failures = new Map<string, number>();
  readonly #timesMs: number[] = [];

  get servedShare(): number {
    return this.served / this.items;
  }

  get refusedShare(): number {
    return this.refused / this.items;
  }

  /** Of all requests, served or not. */
  timeMs(quantile: number): number {
    return Float64Array.from(this.#timesMs).sort()[Math.floor(this.#timesMs.length * quantile)];
  }

  /** Gives whether the whole call was served. */
  count(call: Call, outcome: Outcome, timeMs: number): boolean {
    this.items += call.items;
    this.#timesMs.push(timeMs);
    if (typeof outcome === 'string') this.#fail(outcome, call.items);
    else if (outcome.status === 503 && outcome.hasRetryAfter) this.refused += call.items;
    else if (outcome.status !== 200) this.#fail(`status ${outcome.status}`, call.items);
    else {
      const served = call.servedIn(outcome.body);
      this.served += served;
      if (served === call.items) return true;
      this.#fail('failed, missed or wrong in a 200', call.items - served);
    }
    return false;
  }

  #fail(cause: string, items: number): void {
    this.failures.set(cause, (this.failures.get(cause) ?? 0) + items);
  }
}
