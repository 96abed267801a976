import type { Runtime } from './runtime.js';

/** Short, because one request takes several turns of the event loop on several nodes, and may wait in each. */
const SLICE_MS = 0.25;
/** A turn of the event loop with nothing else to do takes a few microseconds. */
const BUSY_TURN_MS = 0.1;
/** A busy node has empty turns too, while it waits for its peers. */
const BUSY_FOR_MS = 10;
/** The shortest that a timer can wait. */
const REST_MS = 1;

/** Cuts long work into slices. It runs flat out on an idle node, and rests between slices on a busy one. */
export class Pacer {
  private sliceEndMs: number;
  private busyUntilMs = -Infinity;

  /** Work that is still going on at `hurryFromMs` rests no more. */
  constructor(
    private readonly runtime: Runtime,
    private readonly hurryFromMs = Infinity,
  ) {
    this.sliceEndMs = runtime.nowMs() + SLICE_MS;
  }

  isSliceOver(): boolean {
    return this.runtime.nowMs() > this.sliceEndMs;
  }

  /** Resolves as the next slice begins. */
  pause(): Promise<void> {
    return new Promise((resolve) => this.later(resolve));
  }

  /** Begins the next slice with `resume`, once others have had their turn. */
  later(resume: () => void): void {
    const { runtime } = this;
    const pausedAtMs = runtime.nowMs();
    const beginSlice = (): void => {
      this.sliceEndMs = runtime.nowMs() + SLICE_MS;
      resume();
    };
    runtime.soon(() => {
      const nowMs = runtime.nowMs();
      if (nowMs - pausedAtMs > BUSY_TURN_MS) this.busyUntilMs = nowMs + BUSY_FOR_MS;
      if (nowMs < this.busyUntilMs && nowMs < this.hurryFromMs) runtime.after(REST_MS, beginSlice);
      else beginSlice();
    });
  }
}
