/** Time and chance. The core takes them as an argument, so that the simulator can supply its own. */
export interface Runtime {
  /** Monotonic milliseconds. Every deadline and lease uses this clock. */
  nowMs(): number;
  /** Whole microseconds since 1970. It may be wrong or jump, so it only seeds versions. */
  wallUs(): number;
  /** Runs `action` once after `delayMs`, and returns a function that cancels it. */
  after(delayMs: number, action: () => void): () => void;
  /** Runs `action` once the I/O that is ready now has been handled. */
  soon(action: () => void): void;
  /** Uniform in [0, 1). */
  random(): number;
}

export function sleep(runtime: Runtime, delayMs: number): Promise<void> {
  return new Promise((resolve) => runtime.after(delayMs, resolve));
}

/** Lets waiting requests run between two slices of long work. */
export function nextTurn(runtime: Runtime): Promise<void> {
  return new Promise((resolve) => runtime.soon(resolve));
}

export const ignore = (): void => {};

/** The result of `work`, or 'waiting' if that takes longer than `limitMs`. The work goes on either way. */
export function within<T>(runtime: Runtime, limitMs: number, work: Promise<T>): Promise<T | 'waiting'> {
  return new Promise((resolve, reject) => {
    const cancel = runtime.after(limitMs, () => resolve('waiting'));
    work.then(resolve, reject).finally(cancel);
  });
}

export const systemRuntime: Runtime = {
  nowMs: () => performance.now(),
  wallUs: () => Date.now() * 1000,
  after(delayMs, action) {
    const timer = setTimeout(action, delayMs);
    return () => clearTimeout(timer);
  },
  soon: (action) => void setImmediate(action),
  random: Math.random,
};
