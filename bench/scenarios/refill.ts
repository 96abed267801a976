import { setTimeout as sleep } from 'node:timers/promises';
import { type TestNode, withCluster } from '../../test/support/cluster.js';
import { number } from '../results.js';
import type { Scenario } from '../scenario.js';
import { assertFlawless, describe, fill, inBatches, keyAt, putAll, trafficDuring, valueAt } from '../traffic.js';

const ENV = { SHOAL_MAX_MEMORY: '1GiB' };
const READY_MS_MAX = 300_000;

async function assertHoldsAll(node: TestNode, keyCount: number): Promise<void> {
  await inBatches(keyCount, async (indexes) => {
    const answer = await node.request('/v1/cache/batch/get?consistency=one', { json: { keys: indexes.map(keyAt) } });
    if (answer.status !== 200) throw new Error(`${node.id} answered ${answer.status} ${answer.text}`);
    const results: { value?: string }[] = answer.json.results;
    const lacking = indexes.find((index, at) => results[at].value !== btoa(valueAt(index)));
    if (lacking !== undefined) throw new Error(`${node.id} was ready without the value of ${keyAt(lacking)}`);
  });
}

async function secondsToDrain(node: TestNode): Promise<number> {
  const startedAtMs = performance.now();
  await node.terminate();
  return (performance.now() - startedAtMs) / 1000;
}

export const refill: Scenario = {
  name: 'refill',
  about:
    'The time that a restarted node takes to be ready with a million entries, and reads through another meanwhile.',
  onlyByName: true,
  run: (bench) =>
    withCluster({ size: 3, env: ENV, checkout: bench.checkout }, async ({ nodes: [first, second, restarted] }) => {
      await fill(first, bench.entries);
      const reads = { through: [first], keyCount: bench.entries, writeShare: 0 };
      await trafficDuring(reads, () => sleep(1000));
      const quiet = await trafficDuring(reads, () => sleep(bench.seconds * 1000));

      await restarted.kill();
      const startedAtMs = performance.now();
      const busy = await trafficDuring(reads, () => {
        restarted.start();
        return restarted.waitReady(READY_MS_MAX);
      });
      const seconds = (performance.now() - startedAtMs) / 1000;

      // Alone, it can answer only from its own memory.
      await Promise.all([first.kill(), second.kill()]);
      await assertHoldsAll(restarted, bench.entries);
      bench.report(`${number(bench.entries)} entries`, `${seconds.toFixed(1)} s from start to ready`);
      bench.report('reads before', describe(quiet));
      bench.report('reads meanwhile', `${describe(busy)}   p99 ratio ${(busy.p99Ms / quiet.p99Ms).toFixed(1)}`);
      assertFlawless([quiet, busy]);
    }),
};

export const drain: Scenario = {
  name: 'drain',
  about:
    'The time of a drain from three nodes and from two, which each hold a million entries with TTLs, against a refill.',
  onlyByName: true,
  run: (bench) =>
    withCluster({ size: 3, env: ENV, checkout: bench.checkout }, async ({ nodes: [first, second, third] }) => {
      const itemAt = (index: number) => ({ key: keyAt(index), value: valueAt(index), ttl_ms: 3_600_000 });
      await inBatches(bench.entries, (indexes) => putAll(first, indexes.map(itemAt)));
      await third.kill();
      const startedAtMs = performance.now();
      third.start();
      await third.waitReady(READY_MS_MAX);
      const refillSeconds = (performance.now() - startedAtMs) / 1000;
      bench.report(`refill of ${number(bench.entries)}`, `${refillSeconds.toFixed(1)} s`);
      for (const [label, node] of Object.entries({ 'drain, three to two': first, 'drain, two to one': second })) {
        const seconds = await secondsToDrain(node);
        bench.report(label, `${seconds.toFixed(1)} s, ${(seconds / refillSeconds).toFixed(2)} of the refill`);
      }
      await assertHoldsAll(third, bench.entries);
    }),
};
