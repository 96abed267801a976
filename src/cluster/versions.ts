import type { Runtime } from '../base/runtime.js';

/** Gives versions: microseconds now, by this node's clock or the fastest that it has heard of. */
export interface VersionClock {
  next(): number;
  observe(version: number): void;
}

/** The year 2112. A clock that is set beyond it must not use up the safe integers. */
const WALL_US_MAX = 2 ** 52;

export function createVersionClock(runtime: Runtime): VersionClock {
  let highest = 0;
  // The clock runs on from what it has seen. Otherwise a node that is behind would be too low again after every pause.
  let aheadUs = -Infinity;
  return {
    next() {
      highest = Math.max(
        highest + 1,
        Math.floor(aheadUs + runtime.nowMs() * 1000),
        Math.min(runtime.wallUs(), WALL_US_MAX),
      );
      return highest;
    },
    observe(version) {
      if (version <= highest) return;
      highest = version;
      aheadUs = Math.max(aheadUs, version - runtime.nowMs() * 1000);
    },
  };
}
