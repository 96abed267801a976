import type { Runtime } from '../../base/runtime.js';

const PAUSE_MS_MIN = 1000;
const PAUSE_MS_MAX = 60_000;

/** A pause that doubles while failures follow each other. */
export class Backoff {
  untilMs = -Infinity;
  private pauseMs = 0;

  constructor(private readonly runtime: Runtime) {}

  get isPaused(): boolean {
    return this.runtime.nowMs() < this.untilMs;
  }

  /** Whether the last failure is so recent that another would double the pause. */
  get isFailing(): boolean {
    return this.runtime.nowMs() < this.untilMs + PAUSE_MS_MAX;
  }

  /** Work that was under way when a pause began does not lengthen it. */
  noteFailure(): void {
    if (this.isPaused) return;
    this.pauseMs = this.isFailing ? Math.min(PAUSE_MS_MAX, 2 * this.pauseMs) : PAUSE_MS_MIN;
    this.untilMs = this.runtime.nowMs() + this.pauseMs;
  }

  reset(): void {
    this.untilMs = -Infinity;
  }
}

/**
 * Keeps a node from fetching what its disk has just refused. It goes by size, since a nearly full disk still takes
 * small artifacts. So those are not held back, and storing one does not end the pause for the large ones.
 */
export class WriteBackoff {
  private readonly backoff: Backoff;
  /** The fewest bytes of an artifact at which a write failed, in the latest pause. */
  private refusedBytes = Infinity;

  constructor(runtime: Runtime) {
    this.backoff = new Backoff(runtime);
  }

  get isFailing(): boolean {
    return this.backoff.isFailing;
  }

  /** Undefined between pauses. */
  get pausedUntilMs(): number | undefined {
    return this.backoff.isPaused ? this.backoff.untilMs : undefined;
  }

  holdsBack(bytes: number): boolean {
    return bytes >= this.refusedBytes && this.backoff.isPaused;
  }

  isLikelyRefused(bytes: number): boolean {
    return bytes >= this.refusedBytes && this.backoff.isFailing;
  }

  noteRefused(bytes: number): void {
    this.refusedBytes = this.backoff.isPaused ? Math.min(this.refusedBytes, bytes) : bytes;
    this.backoff.noteFailure();
  }

  noteStored(bytes: number): void {
    if (bytes >= this.refusedBytes) this.backoff.reset();
  }
}
