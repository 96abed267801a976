import type { ClusterStats, NodeStats } from '../../stats/types.js';
import { ratio, sum } from './format.js';

/** What happened between two snapshots. A figure is undefined if nothing was there to measure. */
export interface Sample {
  atMs: number;
  requests?: number;
  errors?: number;
  valueHitRate?: number;
  artifactHitRate?: number;
  medianMs?: number;
  p99Ms?: number;
  evicted?: number;
  expired?: number;
  requestsByNode?: Map<string, number>;
}

/** Takes the requests of a bucket to be spread evenly over it. */
export function quantileMs(counts: readonly number[], boundsMs: readonly number[], share: number): number | undefined {
  let rank = share * sum(counts, (count) => count);
  if (rank === 0) return undefined;
  for (const [index, upperMs] of boundsMs.entries()) {
    const lowerMs = boundsMs[index - 1] ?? 0;
    if (rank <= counts[index]) return lowerMs + ((upperMs - lowerMs) * rank) / counts[index];
    rank -= counts[index];
  }
  return boundsMs.at(-1);
}

/** Node by node, each on its own clock, so that one which comes, goes or restarts makes no spike. */
export function sampleBetween(earlier: ClusterStats, later: ClusterStats, atMs: number): Sample {
  type Counter = (node: NodeStats) => number;
  const pairs = later.nodes.flatMap((now) => {
    const before = earlier.nodes.find(({ id }) => id === now.id);
    return before && now.uptimeMs > before.uptimeMs ? [{ before, now }] : [];
  });
  if (pairs.length === 0) return { atMs };
  const rateOn = ({ before, now }: (typeof pairs)[number], of: Counter): number =>
    (Math.max(0, of(now) - of(before)) * 1000) / (now.uptimeMs - before.uptimeMs);
  const rate = (of: Counter): number => sum(pairs, (pair) => rateOn(pair, of));
  const hitRate = (kind: 'value' | 'artifact'): number | undefined => {
    const hits = rate(({ lookups }) => lookups[kind].hits);
    return ratio(hits, hits + rate(({ lookups }) => lookups[kind].misses));
  };
  const requests: Counter = ({ latency }) => sum(latency.counts, (count) => count);
  // Only a node of the first release lacks the fine buckets, and its own are too coarse to mix in.
  const finely = (index: number): number =>
    rate(({ fineLatency }) => sum(Object.values(fineLatency ?? {}), (counts) => counts[index]));
  const boundsMs = later.fineLatencyBoundsMs;
  const counts = Array.from({ length: boundsMs.length + 1 }, (_, index) => finely(index));
  return {
    atMs,
    requests: rate(requests),
    errors: rate((node) => sum(Object.values(node.requests), ({ statuses }) => statuses['5xx'])),
    valueHitRate: hitRate('value'),
    artifactHitRate: hitRate('artifact'),
    medianMs: quantileMs(counts, boundsMs, 0.5),
    p99Ms: quantileMs(counts, boundsMs, 0.99),
    evicted: rate(({ removals }) => removals.evicted),
    expired: rate(({ removals }) => removals.expired),
    requestsByNode: new Map(pairs.map((pair) => [pair.now.id, rateOn(pair, requests)])),
  };
}
