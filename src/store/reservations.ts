import type { Runtime } from '../base/runtime.js';
import type { Budget } from './budget.js';
import type { Quota } from './quotas.js';
import { type Reclaimer, STEPS_PER_SLICE } from './reclaimer.js';

/** Transfers leave the rest of the budget to values and marks. */
const TRANSFER_SHARE = 0.875;
export const WAITERS_MAX = 4096;

interface Waiter {
  bytes: number;
  heldBytes: number;
  quota: Quota | undefined;
  grant(): void;
  refuse(reason: unknown): void;
}

/**
 * Hands out room for uploads, first come first served. Room for a large one is gathered over several turns. An upload
 * waits in its quota's line before it joins the store's, so a tenant that waits for its own room holds up no other.
 */
export class Reservations {
  readonly bytesMax: number;
  /** No line is empty. */
  private readonly lines = new Map<Budget, Waiter[]>();
  private continuing = false;
  private stopped = false;

  constructor(
    private readonly budget: Budget,
    private readonly reclaimer: Reclaimer,
    private readonly runtime: Runtime,
  ) {
    this.bytesMax = Math.floor(budget.maxBytes * TRANSFER_SHARE);
  }

  take(bytes: number, quota: Quota | undefined, signal: AbortSignal | undefined): Promise<void> {
    if (!quota) return this.wait(this.budget, bytes, quota, signal);
    return this.wait(quota, bytes, quota, signal).then(() =>
      this.wait(this.budget, bytes, quota, signal).catch((error) => {
        quota.reserve(-bytes);
        this.serve();
        throw error;
      }),
    );
  }

  /** For an upload that is under way, and so cannot wait without the risk of a deadlock. */
  takeNow(bytes: number, quota: Quota | undefined): boolean {
    if (this.budget.transferBytes + bytes > this.bytesMax || !this.reclaimer.makeRoom(bytes, quota)) return false;
    this.budget.reserve(bytes);
    quota?.reserve(bytes);
    return true;
  }

  /** To be called whenever room may have come free. */
  serve(): void {
    const lastStep = this.reclaimer.steps + STEPS_PER_SLICE;
    for (const [budget, line] of this.lines) {
      while (!this.continuing && line.length > 0) {
        if (line[0].bytes > budget.maxBytes) line.shift()?.refuse(new RangeError("the tenant's quota was lowered"));
        else if (this.gather(budget, line[0], lastStep)) line.shift()?.grant();
        else break;
      }
      if (line.length === 0) this.lines.delete(budget);
    }
  }

  stop(): void {
    this.stopped = true;
    for (const waiter of [...this.lines.values()].flat()) waiter.refuse(new Error('the store has stopped'));
    this.lines.clear();
  }

  private wait(budget: Budget, bytes: number, quota: Quota | undefined, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      if (this.stopped) throw new Error('the store has stopped');
      const line = this.lines.get(budget) ?? [];
      if (line.length >= WAITERS_MAX) throw new Error(`${WAITERS_MAX} uploads are already waiting for memory`);
      const abort = (): void => {
        line.splice(line.indexOf(waiter), 1);
        waiter.refuse(signal?.reason);
        this.serve();
      };
      const waiter: Waiter = {
        bytes,
        heldBytes: 0,
        quota,
        grant: () => {
          signal?.removeEventListener('abort', abort);
          resolve();
        },
        refuse: (reason) => {
          signal?.removeEventListener('abort', abort);
          budget.reserve(-waiter.heldBytes);
          reject(reason);
        },
      };
      signal?.addEventListener('abort', abort);
      line.push(waiter);
      this.lines.set(budget, line);
      this.serve();
    });
  }

  private gather(budget: Budget, waiter: Waiter, lastStep: number): boolean {
    const { reclaimer } = this;
    const { quota } = waiter;
    const missingBytes = waiter.bytes - waiter.heldBytes;
    if (budget.transferBytes + missingBytes > (budget === quota ? quota.maxBytes : this.bytesMax)) return false;
    while (budget.freeBytes < missingBytes) {
      if (reclaimer.steps >= lastStep) {
        // Other writes would take the room that this slice made.
        const madeBytes = Math.max(0, budget.freeBytes);
        waiter.heldBytes += madeBytes;
        budget.reserve(madeBytes);
        this.continueSoon();
        return false;
      }
      const progressed =
        budget === quota ? reclaimer.evictFrom(quota.order) : reclaimer.reclaimOne(missingBytes, quota);
      if (!progressed) return false;
    }
    budget.reserve(missingBytes);
    return true;
  }

  private continueSoon(): void {
    this.continuing = true;
    this.runtime.soon(() => {
      this.continuing = false;
      this.serve();
    });
  }
}
