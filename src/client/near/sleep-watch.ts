import type { Runtime } from './types.js';

/** The wall clock counts whole milliseconds, so the two clocks seem to move against each other by one. */
const JITTER_MS = 2;

/**
 * The monotonic clock stops while a machine sleeps, so a grant or a TTL would outlast the night. The wall clock shows
 * that something has happened, but not for how long, since it may also have been set meanwhile.
 */
export class SleepWatch {
  private wallMs: number;
  private leadMs: number;

  constructor(private readonly runtime: Runtime) {
    this.wallMs = runtime.wallMs();
    this.leadMs = this.wallMs - runtime.nowMs();
  }

  /** Whether the clocks have stepped apart since the last call. `nowMs` was read just now. */
  mayHaveSlept(nowMs: number): boolean {
    const { runtime, wallMs: lastWallMs, leadMs: lastLeadMs } = this;
    this.wallMs = runtime.wallMs();
    this.leadMs = this.wallMs - nowMs;
    // A wall clock that stands still is a test's fake.
    if (Math.abs(this.leadMs - lastLeadMs) <= JITTER_MS || this.wallMs === lastWallMs) return false;
    // The process may only have been held up between the two readings.
    this.leadMs = runtime.wallMs() - runtime.nowMs();
    return Math.abs(this.leadMs - lastLeadMs) > JITTER_MS;
  }
}
