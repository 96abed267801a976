import { Limiter, RefusedError } from '../base/limiter.js';
import type { Runtime } from '../base/runtime.js';
import type { Budget } from './budget.js';
import type { Quota } from './quotas.js';
import { type Reclaimer, STEPS_PER_SLICE } from './reclaimer.js';

/** Transfers leave the rest of the budget to values and tombstones. */
const TRANSFER_SHARE = 0.875;
export const WAITERS_MAX = 4096;

interface Waiter {
  budget: Budget;
  bytes: number;
  heldBytes: number;
  quota: Quota | undefined;
  grant(): void;
  refuse(reason: unknown): void;
}

/**
 * Hands out room for uploads, first come first served. Room for a large one is gathered by evicting over several
 * turns. An upload waits for its quota before it waits for the store, so a tenant at its quota holds up no other.
 */
export class Reservations {
  readonly bytesMax: number;
  /** A queue for the store and one for each quota. Only the first upload in each gathers room. */
  private readonly lines = new WeakMap<Budget, Limiter>();
  private readonly gathering = new Set<Waiter>();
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
    for (const waiter of this.gathering) {
      if (this.stopped) waiter.refuse(new Error('the store has stopped'));
      else if (this.continuing) return;
      else if (waiter.bytes > waiter.budget.maxBytes) waiter.refuse(new RangeError("the tenant's quota was lowered"));
      else if (this.gather(waiter, lastStep)) waiter.grant();
    }
  }

  stop(): void {
    this.stopped = true;
    this.serve();
  }

  private wait(budget: Budget, bytes: number, quota: Quota | undefined, signal?: AbortSignal): Promise<void> {
    const line = this.lines.get(budget) ?? new Limiter(this.runtime, { capacity: 1, waitersMax: WAITERS_MAX - 1 });
    this.lines.set(budget, line);
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const abort = (): void => {
        cancel();
        refuse(signal?.reason);
        this.serve();
      };
      const leave = (): void => {
        signal?.removeEventListener('abort', abort);
        if (this.gathering.delete(waiter)) line.release(1);
      };
      const grant = (): void => {
        leave();
        resolve();
      };
      const refuse = (reason: unknown): void => {
        leave();
        budget.reserve(-waiter.heldBytes);
        reject(reason);
      };
      const waiter: Waiter = { budget, bytes, heldBytes: 0, quota, grant, refuse };
      signal?.addEventListener('abort', abort);
      const cancel = line.wait(1, '', (refusal) =>
        refusal ? refuse(new RefusedError(refusal)) : this.gathering.add(waiter),
      );
      this.serve();
    });
  }

  private gather(waiter: Waiter, lastStep: number): boolean {
    const { reclaimer } = this;
    const { budget, quota } = waiter;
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
        budget === quota ? reclaimer.evictFrom(quota.order, missingBytes) : reclaimer.reclaimOne(missingBytes, quota);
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
