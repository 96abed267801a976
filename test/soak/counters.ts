// A few counters at a time, each soon replaced, so that increments of unknown outcome leave little slack in the check.
import { eventually } from '../support/cluster.js';
import type { Caller } from './callers.js';
import type { Calls } from './calls.js';
import { COUNTER_BASE, Counter } from './counter.js';
import type { Findings } from './totals.js';

export const LIVE_COUNTERS = 4;
const INCREMENTS_EACH = 100;
/** It outlasts the counter's use, and then takes it away. */
const TTL_MS = 600_000;

export class Counters {
  readonly #live: (Counter | 'starting' | undefined)[] = [];
  readonly #settling = new Set<Promise<void>>();
  #serial = 0;

  /** `steward` sets each counter up, and reads it in the end. */
  constructor(
    private readonly steward: Caller,
    private readonly calls: Calls,
    private readonly findings: Findings,
  ) {}

  /** All of `callers` race for the counter in this slot. */
  async increment(slot: number, callers: readonly Caller[]): Promise<void> {
    const counter = this.#live[slot];
    if (counter === 'starting') return;
    if (!counter) await this.#start(slot);
    else if (counter.isEvicted || counter.begun >= INCREMENTS_EACH) this.#retire(slot);
    else await Promise.all(callers.map((caller) => this.#increment(counter, caller)));
  }

  async settleAll(): Promise<void> {
    for (let slot = 0; slot < LIVE_COUNTERS; slot++) this.#retire(slot);
    await Promise.all(this.#settling);
  }

  async #start(slot: number): Promise<void> {
    const { steward, calls } = this;
    // A write that fails may land later, so its key is never used.
    const key = `count-${this.#serial++}`;
    this.#live[slot] = 'starting';
    const result = await calls.make(steward, 'set', () => steward.set(key, String(COUNTER_BASE), TTL_MS));
    this.#live[slot] = result instanceof Error ? undefined : new Counter(key, this.findings);
  }

  async #increment(counter: Counter, caller: Caller): Promise<void> {
    const end = counter.begin();
    const result = await this.calls.make(caller, 'increment', () => caller.increment(counter.key));
    if (result instanceof Error) return end(caller.isRefusal(result) ? 'refused' : 'unknown');
    this.findings.totals.add(`${caller.way} increments`);
    end(result);
  }

  #retire(slot: number): void {
    const counter = this.#live[slot];
    if (!(counter instanceof Counter)) return;
    this.#live[slot] = undefined;
    const settling = this.#settle(counter)
      .catch((error) => this.findings.fail(`a counter could not be read: ${counter.key}, ${error}`))
      .finally(() => this.#settling.delete(settling));
    this.#settling.add(settling);
  }

  async #settle(counter: Counter): Promise<void> {
    await eventually(() => counter.open === 0);
    const text = await eventually(() => this.steward.get(counter.key));
    if (counter.begun > 0) counter.settle(Number(text ?? 0));
  }
}
