import type { TestNode } from '../test/support/cluster.js';
import { metricSum } from '../test/support/metrics.js';

const METRIC = 'shoal_value_reads_total';

/** Starts counting. The result words the share of the reads since then that one owner's copy answered. */
export async function watchLocalShare(nodes: readonly TestNode[]): Promise<() => Promise<string>> {
  const count = (): Promise<number[]> =>
    Promise.all(['local', 'quorum'].map((path) => metricSum(nodes, METRIC, { path })));
  const before = await count();
  return async () => {
    const [local, quorum] = (await count()).map((total, at) => total - before[at]);
    // The nodes of `--checkout` may be older than the metric.
    if (local + quorum === 0) return 'no count of local reads';
    return `${((100 * local) / (local + quorum)).toFixed(1)}% of reads local`;
  };
}
