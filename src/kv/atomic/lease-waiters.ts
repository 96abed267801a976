import { OutcomeUnknownError, UnavailableError } from '../../base/errors.js';
import { type Runtime, sleep } from '../../base/runtime.js';
import type { Consistency, Found } from '../types.js';
import { type Leased, replaceIf, takeLease, type Update } from './updates.js';

export const WAITERS_MAX = 10_000;
/** Most loads are quick, so the pause between looks starts short and grows. */
const POLL_MS = { first: 4, max: 64 };

export interface LeaseRequest {
  ttlMs: number;
  waitMs: number;
  consistency: Consistency;
  hasLeft(): boolean;
  /** The first look has found the lease held, and the wait begins. It may be called again. */
  onWait?(): void;
}

export type LeaseOutcome = { lease: number } | 'present' | 'held';

export interface LeaseKeys {
  head(id: string): Promise<Found | undefined>;
  update<Result>(id: string, update: Update<Result>, consistency: Consistency): Promise<Result>;
}

interface Waiter extends LeaseRequest {
  deadlineMs: number;
  resolve(outcome: LeaseOutcome): void;
  reject(error: unknown): void;
}

/** Those who want one key's lease share one poll on this node, which asks in the name of the first in line. */
export class LeaseWaiters {
  private readonly lines = new Map<string, Set<Waiter>>();
  private waiting = 0;

  constructor(
    private readonly keys: LeaseKeys,
    private readonly runtime: Runtime,
  ) {}

  /** The outcome comes from a look that began after this call, however short the wait. */
  ask(id: string, request: LeaseRequest): Promise<LeaseOutcome> {
    if (this.waiting >= WAITERS_MAX) {
      return Promise.reject(new UnavailableError(`${WAITERS_MAX} callers are already waiting for leases on this node`));
    }
    return new Promise((resolve, reject) => {
      this.waiting++;
      const waiter = { ...request, deadlineMs: this.runtime.nowMs() + request.waitMs, resolve, reject };
      if (this.lines.get(id)?.add(waiter)) return;
      const line = new Set([waiter]);
      this.lines.set(id, line);
      void this.poll(id, line);
    });
  }

  private async poll(id: string, line: Set<Waiter>): Promise<void> {
    for (let looks = 0; line.size > 0; looks++) {
      if (looks > 0) await sleep(this.runtime, Math.min(POLL_MS.first * 2 ** (looks - 1), POLL_MS.max));
      for (const waiter of line) if (waiter.hasLeft()) this.remove(line, waiter).resolve('held');
      if (line.size > 0) await this.look(id, line, looks > 0);
    }
    this.lines.delete(id);
  }

  private async look(id: string, line: Set<Waiter>, readsFirst: boolean): Promise<void> {
    const waiters = [...line];
    const [first] = waiters;
    let leased: Leased;
    try {
      // A round would send the whole value to its owners again, only to say that it is there.
      const found = readsFirst && (await this.keys.head(id));
      leased = found ? { refused: 'present' } : await this.keys.update(id, takeLease(first.ttlMs), first.consistency);
    } catch (error) {
      const forOthers = error instanceof OutcomeUnknownError ? new UnavailableError(error.message) : error;
      for (const waiter of waiters) this.remove(line, waiter).reject(waiter === first ? error : forOthers);
      return;
    }
    if ('lease' in leased) {
      // If this fails, the lease runs out as that of any dead holder does.
      if (first.hasLeft()) await this.keys.update(id, replaceIf(leased, undefined), 'quorum').catch(() => {});
      this.remove(line, first).resolve(first.hasLeft() ? 'held' : leased);
      waiters.shift();
    }
    const isPresent = 'refused' in leased && leased.refused === 'present';
    const nowMs = this.runtime.nowMs();
    for (const waiter of waiters) {
      if (isPresent || nowMs >= waiter.deadlineMs) this.remove(line, waiter).resolve(isPresent ? 'present' : 'held');
      else waiter.onWait?.();
    }
  }

  private remove(line: Set<Waiter>, waiter: Waiter): Waiter {
    line.delete(waiter);
    this.waiting--;
    return waiter;
  }
}
