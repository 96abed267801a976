import { Pacer } from '../base/pacer.js';
import type { Runtime } from '../base/runtime.js';

const DELAY_MS_MAX = 3_600_000;
/** A sweep that has not caught up in this time stops resting for the sake of requests. */
const PATIENCE_MS = 10_000;

/** Runs `sweepSlice` when something is due. It has one timer at most, and none while nothing will ever be due. */
export class Sweeper {
  private wakeMs = Infinity;
  private cancelTimer: (() => void) | undefined;
  private stopped = false;

  /** `sweepSlice` does a bounded amount of work, and returns when the next record is due. */
  constructor(
    private readonly runtime: Runtime,
    private readonly sweepSlice: (pacer: Pacer) => number,
  ) {}

  wakeBy(dueMs: number): void {
    if (!(dueMs < this.wakeMs) || this.stopped) return;
    this.cancelTimer?.();
    this.wakeMs = dueMs;
    const delayMs = Math.min(DELAY_MS_MAX, Math.max(1, Math.ceil(dueMs - this.runtime.nowMs())));
    this.cancelTimer = this.runtime.after(delayMs, () =>
      this.sweep(new Pacer(this.runtime, this.runtime.nowMs() + PATIENCE_MS)),
    );
  }

  stop(): void {
    this.stopped = true;
    this.cancelTimer?.();
  }

  private sweep(pacer: Pacer): void {
    if (this.stopped) return;
    this.cancelTimer = undefined;
    // No timer is set while a sweep is under way.
    this.wakeMs = -Infinity;
    const dueMs = this.sweepSlice(pacer);
    if (dueMs <= this.runtime.nowMs()) pacer.later(() => this.sweep(pacer));
    else {
      this.wakeMs = Infinity;
      this.wakeBy(dueMs);
    }
  }
}
