// Counters as a side of a contest.
import assert from 'node:assert/strict';
import type { TestNode } from '../test/support/cluster.js';
import type { Side } from './contest.js';
import { ANY_KEY, CONNECTIONS, type LoadResult, rawRequest } from './load.js';
import { pidsOf, portsOf } from './nodes.js';
import { inBatches, keyAt } from './traffic.js';

const COUNTER_COUNT = 10_000;

/** Apart from the keys of `fill`, whose values are no numbers. */
const counterOf = (key: string): string => key.replace('key', 'sum');

async function sumOfCounters(node: TestNode): Promise<number> {
  let sum = 0;
  await inBatches(COUNTER_COUNT, async (indexes) => {
    const keys = indexes.map(keyAt).map(counterOf);
    const { status, text, json } = await node.request('/v1/cache/batch/get', { json: { keys } });
    assert.equal(status, 200, text);
    for (const { found, value } of json.results) if (found) sum += Number(atob(value));
  });
  return sum;
}

/** A request that failed, or was in flight when its run ended, may or may not have counted. */
function assertFits(sum: number, runs: readonly LoadResult[]): void {
  const least = runs.reduce((total, { requests, errors }) => total + requests - errors, 0);
  const most = runs.reduce((total, { requests, errors }) => total + requests + errors + CONNECTIONS, 0);
  assert(sum >= least && sum <= most, `the counters add up to ${sum}, and not to between ${least} and ${most}`);
}

export function increments(nodes: readonly TestNode[]): Side {
  const request = rawRequest('POST', `/v1/incr/${counterOf(ANY_KEY)}`, '');
  return {
    name: 'shoal',
    pids: pidsOf(nodes),
    load: { ports: portsOf(nodes), requests: [request], keyCount: COUNTER_COUNT },
    answerBytes: JSON.stringify({ key: keyAt(0), value: 1 }).length,
    verify: async (runs = []) => assertFits(await sumOfCounters(nodes[0]), runs),
  };
}
