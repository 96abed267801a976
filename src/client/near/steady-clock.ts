/** The wall clock counts whole milliseconds, so the two clocks seem to move against each other by one. */
const JITTER_MS = 2;

/**
 * A clock that goes on while the machine sleeps. The monotonic clock stops then, and a grant would outlast the night.
 * So every step forward of the wall clock is added to it. If somebody has only set that clock, grants and TTLs end early.
 */
export function steadyClock(monotonicMs: () => number, wallMs: () => number): () => number {
  let lastLeadMs = wallMs() - monotonicMs();
  let sleptMs = 0;
  return () => {
    const nowMs = monotonicMs();
    const leadMs = wallMs() - nowMs;
    if (leadMs - lastLeadMs > JITTER_MS) sleptMs += leadMs - lastLeadMs;
    lastLeadMs = leadMs;
    return nowMs + sleptMs;
  };
}
