import { runCacheAside, zipf } from '../../test/sim/cache-aside.js';
import { type TestNode, withCluster } from '../../test/support/cluster.js';
import type { Scenario } from '../scenario.js';

/** With the simulator's 4 partitions, about as many entries share a floor as with 512 MiB and the real 4,096. */
const LOAD = { maxBytes: 512 * 1024, keyCount: 50_000, perSecond: 1000, seconds: 40 };
const TTLS_MS = [0, 10_000, 5000];
const POINTS_LOST_MAX = 2;

export const hitRate: Scenario = {
  name: 'hit-rate',
  about: 'The hit rate of three full nodes that each own every key, against one of them alone. Simulated.',
  async run(bench) {
    for (const ttlMs of TTLS_MS) {
      const one = await runCacheAside({ ...LOAD, ttlMs, size: 1 });
      const three = await runCacheAside({ ...LOAD, ttlMs, size: 3 });
      const label = ttlMs > 0 ? `TTL ${ttlMs / 1000} s` : 'no TTL';
      bench.report(
        label,
        `one node ${one.hitPercent.toFixed(1)}%   three ${three.hitPercent.toFixed(1)}%   ` +
          `${three.evictions} evictions a node   ${three.messagesPerRead.toFixed(2)} messages a read`,
      );
      if (three.evictions === 0) throw new Error(`${label}: the nodes were not full`);
      if (one.hitPercent - three.hitPercent > POINTS_LOST_MAX) {
        throw new Error(`${label}: three nodes lose more than ${POINTS_LOST_MAX} points`);
      }
    }
  },
};

const LIVE = { keyCount: 50_000, batches: 400, batchKeys: 50, value: 'x'.repeat(16_000), ttlMs: 10_000 };

/** Reads the keys, stores those that missed, and gives the number of hits. */
async function hitsOf(node: TestNode, keys: string[]): Promise<number> {
  const read = await node.request('/v1/cache/batch/get', { json: { keys } });
  if (read.status !== 200) throw new Error(`${node.id} answered ${read.status} ${read.text}`);
  const missed = keys.filter((_, at) => read.json.results[at].value === undefined);
  if (missed.length === 0) return keys.length;
  const items = missed.map((key) => ({ key, value: LIVE.value, ttl_ms: LIVE.ttlMs }));
  const { status, text } = await node.request('/v1/cache/batch/put', { json: { items } });
  if (status !== 200 || text.includes('"stored":false')) throw new Error(`${node.id} did not store a batch`);
  return keys.length - missed.length;
}

/** Both sides get each batch at the same moment, so entries age alike. */
export const hitRateLive: Scenario = {
  name: 'hit-rate-live',
  about: 'The same with real processes.',
  onlyByName: true,
  run(bench) {
    const env = { SHOAL_MAX_MEMORY: '128MiB' };
    return withCluster({ size: 1, env, checkout: bench.checkout }, ({ nodes: [single] }) =>
      withCluster({ size: 3, env, checkout: bench.checkout }, async ({ nodes }) => {
        const nextKey = zipf(LIVE.keyCount);
        const counted = LIVE.batches / 2;
        const startedAtMs = performance.now();
        let [one, three] = [0, 0];
        for (let batch = 0; batch < LIVE.batches; batch++) {
          const keys = Array.from({ length: LIVE.batchKeys }, () => `key-${nextKey()}`);
          const hits = await Promise.all([hitsOf(single, keys), hitsOf(nodes[batch % 3], keys)]);
          if (batch < counted) continue;
          one += (100 * hits[0]) / counted / LIVE.batchKeys;
          three += (100 * hits[1]) / counted / LIVE.batchKeys;
        }
        const perSecond = (1000 * LIVE.batches * LIVE.batchKeys) / (performance.now() - startedAtMs);
        bench.report(
          `TTL ${LIVE.ttlMs / 1000} s`,
          `one node ${one.toFixed(1)}%   three ${three.toFixed(1)}%   at ${Math.round(perSecond)} reads a second`,
        );
        const storedPerTtlBytes = perSecond * (1 - three / 100) * LIVE.value.length * (LIVE.ttlMs / 1000);
        const storeBytes = Number(single.logs().find(({ msg }) => msg === 'listening')?.storeBytes);
        if (storedPerTtlBytes < storeBytes) throw new Error('The load was too slow to fill the nodes');
        if (one - three > POINTS_LOST_MAX) throw new Error(`Three nodes lose more than ${POINTS_LOST_MAX} points`);
      }),
    );
  },
};
