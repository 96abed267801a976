import type { OperationName } from './request-counts.js';

/** No step is more than a quarter above the one before, so no quantile is off by more. */
const STEPS = [10, 12, 15, 18, 22, 27, 33, 39, 47, 56, 68, 82];
const DECADES = 8;

/** The upper ends of the buckets, from 10 µs to over 13 minutes. */
export const FINE_BOUNDS_MS: readonly number[] = Array.from({ length: DECADES }, (_, decade) =>
  STEPS.map((step) => (step * 10 ** decade) / 1000),
).flat();

/** Operations are grouped, because this many buckets for each one would be too many metric series. */
export type LatencyGroup = 'key' | 'artifact' | 'other';

/** Requests in each bucket alone. One longer than `FINE_BOUNDS_MS`: the last has no upper end. */
export type FineLatency = Record<LatencyGroup, number[]>;

export function latencyGroupOf(operation: OperationName): LatencyGroup {
  if (operation === 'get' || operation === 'put' || operation === 'head' || operation === 'delete') return 'key';
  return operation === 'artifact_read' || operation === 'artifact_write' ? 'artifact' : 'other';
}

export function newFineLatency(): FineLatency {
  const empty = (): number[] => new Array(FINE_BOUNDS_MS.length + 1).fill(0);
  return { key: empty(), artifact: empty(), other: empty() };
}

export function fineBucketOf(elapsedMs: number): number {
  let low = 0;
  for (let high = FINE_BOUNDS_MS.length; low < high; ) {
    const middle = (low + high) >> 1;
    if (elapsedMs > FINE_BOUNDS_MS[middle]) low = middle + 1;
    else high = middle;
  }
  return low;
}
