// The real timers and clock. An application's tests may fake the global ones, but the nodes' time goes on regardless.
import { performance } from 'node:perf_hooks';
import timers from 'node:timers';

type Name = 'setTimeout' | 'clearTimeout' | 'setImmediate' | 'setInterval' | 'clearInterval';

/** Vitest fakes `node:timers` too, perhaps before this loads. Its fakes keep the originals. */
function real<N extends Name>(name: N): (typeof timers)[N] {
  const { clock } = timers[name] as { clock?: Record<string, (typeof timers)[N]> };
  return clock?.[`_${name}`] ?? timers[name];
}

export const setTimeout = real('setTimeout');
export const clearTimeout = real('clearTimeout');
export const setImmediate = real('setImmediate');
export const setInterval = real('setInterval');
export const clearInterval = real('clearInterval');

/** Milliseconds on a clock that never goes back. */
export const nowMs = (): number => performance.now();
