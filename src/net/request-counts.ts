/** What a client's request asks for. A Redis command counts as the nearest of these. */
export const OPERATIONS = [
  'get',
  'head',
  'put',
  'delete',
  'batch_get',
  'batch_put',
  'batch_delete',
  'keys',
  'incr',
  'touch',
  'lease',
  'purge',
  'script',
  'artifact_read',
  'artifact_write',
  'other',
] as const;
export type OperationName = (typeof OPERATIONS)[number];

/** `aborted`: the connection ended before the reply did. */
export type StatusClass = '2xx' | '3xx' | '4xx' | '5xx' | 'aborted';

/** The upper ends of the latency buckets. */
export const LATENCY_BOUNDS_MS: readonly number[] = [0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 1000, 5000, 30_000];

export interface Latency {
  /** Requests in each bucket alone, not summed up. One longer than `LATENCY_BOUNDS_MS`: the last has no upper end. */
  counts: number[];
  sumMs: number;
}

export interface OperationStats {
  statuses: Record<StatusClass, number>;
  latency: Latency;
}

export type RequestCounts = Record<OperationName, OperationStats>;

export function newLatency(): Latency {
  return { counts: new Array(LATENCY_BOUNDS_MS.length + 1).fill(0), sumMs: 0 };
}

export function newRequestCounts(): RequestCounts {
  const entries = OPERATIONS.map((name) => [
    name,
    { statuses: { '2xx': 0, '3xx': 0, '4xx': 0, '5xx': 0, aborted: 0 }, latency: newLatency() },
  ]);
  return Object.fromEntries(entries);
}

/** `status` is 0 for a request that was cut off. */
export function countRequest(
  { statuses, latency }: OperationStats,
  status: number,
  elapsedMs: number,
  count = 1,
): void {
  if (status === 0) statuses.aborted += count;
  else if (status < 300) statuses['2xx'] += count;
  else if (status < 400) statuses['3xx'] += count;
  else if (status < 500) statuses['4xx'] += count;
  else statuses['5xx'] += count;
  let bucket = 0;
  while (bucket < LATENCY_BOUNDS_MS.length && elapsedMs > LATENCY_BOUNDS_MS[bucket]) bucket++;
  latency.counts[bucket] += count;
  latency.sumMs += elapsedMs * count;
}
