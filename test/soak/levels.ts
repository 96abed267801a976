// Whether a run stayed level. The first minutes, in which the caches fill, do not count.

export const WARM_UP_MINUTES = 5;
export const JUDGED_MINUTES_MIN = 6;

/** Memory and descriptors are of the node that has no faults. Log lines are of all, outside bursts and restarts. */
export interface Minute {
  residentMiB: number;
  descriptors: number;
  p50Ms: number;
  p99Ms: number;
  logLines: number;
}

export interface Trend {
  name: keyof Minute;
  /** The median of each third of the run. */
  thirds: [first: number, middle: number, last: number];
  keepsGrowing: boolean;
}

/** The most that the last third may reach, given the first. Times get more slack, since the machine is shared. */
const CEILINGS: Record<keyof Minute, (first: number) => number> = {
  residentMiB: (first) => first + 16,
  descriptors: (first) => first + 16,
  p50Ms: (first) => 2 * first,
  p99Ms: (first) => 3 * first,
  logLines: (first) => 2 * first + 20,
};

export function quantile(values: readonly number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share)] ?? Number.NaN;
}

/** Empty if the run is too short to tell. */
export function trendsOf(all: readonly Minute[]): Trend[] {
  const minutes = all.slice(WARM_UP_MINUTES);
  if (minutes.length < JUDGED_MINUTES_MIN) return [];
  const length = Math.floor(minutes.length / 3);
  return (Object.keys(CEILINGS) as (keyof Minute)[]).map((name) => {
    const values = minutes.map((minute) => minute[name]);
    const parts = [values.slice(0, length), values.slice(length, -length), values.slice(-length)];
    const [first, middle, last] = parts.map((part) => quantile(part, 0.5));
    return { name, thirds: [first, middle, last], keepsGrowing: last > middle && last > CEILINGS[name](first) };
  });
}
