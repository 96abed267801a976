import { UnavailableError } from '../base/errors.js';
import { compareKeys, LowestKeys } from '../base/key-order.js';
import { Limiter } from '../base/limiter.js';
import { Pacer } from '../base/pacer.js';
import type { Runtime } from '../base/runtime.js';

const SCANS_MAX = 64;
/** On a busy node a scan rests between slices, but only for this long, or it would time out. */
const POLITE_MS = 5000;

/** A point at which a scan can pause, with anything that it must wait for. */
type Step = Promise<void> | undefined;

export interface LowestQuery {
  /** Only keys above this one; empty for all. */
  after: string;
  count: number;
  /** Gives the partition's keys that pass `wants`, a cheap test that a key could still be among the lowest. */
  keysIn(partition: number, wants: (key: string) => boolean): string[];
  /** It may be costly: the scan can pause between two calls. */
  matches(key: string): boolean;
}

/** Walks all of this node's partitions in slices. Scans run one at a time, so their memory does not add up. */
export class Scanner {
  private readonly scans: Limiter;

  /** A scan fails once `limitMs` have passed since it was asked for. */
  constructor(
    private readonly runtime: Runtime,
    private readonly partitionCount: number,
    private readonly limitMs = Infinity,
  ) {
    this.scans = new Limiter(runtime, { capacity: 1, waitersMax: SCANS_MAX - 1 });
  }

  /** Visits the keys in no order. */
  forEach(keysIn: (partition: number) => string[], visit: (key: string) => Promise<void>): Promise<void> {
    return this.run(this.walk(keysIn, visit));
  }

  /** The first keys that match, ascending, and whether there are more. */
  lowest(query: LowestQuery): Promise<{ keys: string[]; more: boolean }> {
    return this.run(this.findLowest(query));
  }

  private *walk(keysIn: (partition: number) => string[], visit: (key: string) => Step): Generator<Step, void> {
    for (let partition = 0; partition < this.partitionCount; partition++) {
      for (const key of keysIn(partition)) yield visit(key);
      yield;
    }
  }

  private *findLowest({ after, count, keysIn, matches }: LowestQuery) {
    const lowest = new LowestKeys(count);
    const wants = (key: string): boolean => lowest.wants(key) && compareKeys(key, after) > 0;
    const offer = (key: string): undefined => {
      if (lowest.wants(key) && matches(key)) lowest.add(key);
    };
    yield* this.walk((partition) => keysIn(partition, wants), offer);
    const keys: string[] = [];
    for (let key = lowest.takeHighest(); key !== undefined; key = lowest.takeHighest()) {
      keys.push(key);
      yield;
    }
    return { keys: keys.reverse(), more: lowest.cut !== undefined };
  }

  /** Gives what `steps` returns. */
  async run<Result>(steps: Generator<Step, Result>): Promise<Result> {
    const { runtime } = this;
    const askedAtMs = runtime.nowMs();
    const permit = await this.scans.take(1).catch(() => {
      throw new UnavailableError('too many scans are waiting');
    });
    const pacer = new Pacer(runtime, askedAtMs + POLITE_MS);
    try {
      for (let step = steps.next(); ; step = steps.next()) {
        if (step.done) return step.value;
        if (step.value) await step.value;
        if (!pacer.isSliceOver()) continue;
        await pacer.pause();
        if (runtime.nowMs() - askedAtMs > this.limitMs) throw new Error('the scan took too long');
      }
    } finally {
      permit.release();
    }
  }
}
