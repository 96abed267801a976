import type { Budget } from './budget.js';
import type { Reclaimer } from './reclaimer.js';
import type { Runtime } from './runtime.js';

/** Transfers leave the rest of the budget to values and marks. */
const TRANSFER_SHARE = 0.875;
export const WAITERS_MAX = 4096;
const STEPS_PER_SLICE = 512;

interface Waiter {
  bytes: number;
  heldBytes: number;
  grant(): void;
  refuse(reason: unknown): void;
}

/** Hands out room for uploads, first come first served. Room for a large one is gathered over several turns. */
export class Reservations {
  readonly bytesMax: number;
  private readonly waiters: Waiter[] = [];
  private continuing = false;
  private stopped = false;

  constructor(
    private readonly budget: Budget,
    private readonly reclaimer: Reclaimer,
    private readonly runtime: Runtime,
  ) {
    this.bytesMax = Math.floor(budget.maxBytes * TRANSFER_SHARE);
  }

  take(bytes: number, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      if (this.stopped) throw new Error('the store has stopped');
      if (this.waiters.length >= WAITERS_MAX) throw new Error(`${WAITERS_MAX} uploads are already waiting for memory`);
      const abort = (): void => {
        this.waiters.splice(this.waiters.indexOf(waiter), 1);
        waiter.refuse(signal?.reason);
        this.serve();
      };
      const waiter: Waiter = {
        bytes,
        heldBytes: 0,
        grant: () => {
          signal?.removeEventListener('abort', abort);
          resolve();
        },
        refuse: (reason) => {
          signal?.removeEventListener('abort', abort);
          this.budget.reserve(-waiter.heldBytes);
          reject(reason);
        },
      };
      signal?.addEventListener('abort', abort);
      this.waiters.push(waiter);
      this.serve();
    });
  }

  /** For an upload that is under way, and so cannot wait without the risk of a deadlock. */
  takeNow(bytes: number): boolean {
    if (this.budget.transferBytes + bytes > this.bytesMax || !this.reclaimer.makeRoom(bytes)) return false;
    this.budget.reserve(bytes);
    return true;
  }

  /** To be called whenever room may have come free. */
  serve(): void {
    const lastStep = this.reclaimer.steps + STEPS_PER_SLICE;
    while (!this.continuing && this.waiters.length > 0 && this.gather(this.waiters[0], lastStep)) {
      this.waiters.shift()?.grant();
    }
  }

  stop(): void {
    this.stopped = true;
    for (const waiter of this.waiters.splice(0)) waiter.refuse(new Error('the store has stopped'));
  }

  private gather(waiter: Waiter, lastStep: number): boolean {
    const { budget, reclaimer } = this;
    const missingBytes = waiter.bytes - waiter.heldBytes;
    if (budget.transferBytes + missingBytes > this.bytesMax) return false;
    while (budget.freeBytes < missingBytes) {
      if (reclaimer.steps >= lastStep) {
        // Other writes would take the room that this slice made.
        waiter.heldBytes += budget.freeBytes;
        budget.reserve(budget.freeBytes);
        this.continueSoon();
        return false;
      }
      if (!reclaimer.reclaimOne(missingBytes)) return false;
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
