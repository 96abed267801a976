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
  // A's wall clock is an hour behind B's. If A only counted up from B's last version, it would fall behind again while
  // it hears nothing, and its next write would be refused. So its versions keep running from the highest that it saw.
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
