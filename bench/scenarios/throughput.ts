import assert from 'node:assert/strict';
import type { TestNode } from '../../test/support/cluster.js';
import { contest, type Side } from '../contest.js';
import { increments } from '../increments.js';
import { rawRequest } from '../load.js';
import { batchValue, reads, verifyWrites, withBothBuilds, writes } from '../nodes.js';
import { bareSide, limitSide, webdisSide } from '../peers.js';
import type { Bench, Scenario } from '../scenario.js';
import { fillAndRead, keyAt, sampleBelow, valueAt } from '../traffic.js';

const KEYS_PER_BATCH = 100;
const BATCH_COUNT = 1000;
const BATCH_PATH = '/v1/cache/batch/get';
/** Ends `"found":false` and `"stored":false`. A search for its rare first letter costs wrk little. */
const FAILED_ITEM = 'false';

type SideOf = (nodes: readonly TestNode[], keyCount: number) => Side | Promise<Side>;

const randomBatches = (keyCount: number): number[][] =>
  Array.from({ length: BATCH_COUNT }, () => sampleBelow(keyCount, KEYS_PER_BATCH));

function batchSide(side: Side, path: string, bodies: string[]): Side {
  const requests = bodies.map((body) => rawRequest('POST', path, body));
  const load = { ...side.load, requests, failureMark: FAILED_ITEM };
  return { ...side, name: 'shoal, in keys', load, keysPerRequest: KEYS_PER_BATCH };
}

async function batchReads(nodes: readonly TestNode[], keyCount: number): Promise<Side> {
  const batches = randomBatches(keyCount);
  const bodyOf = (indexes: number[]): string => JSON.stringify({ keys: indexes.map(keyAt) });
  const read = async (indexes: number[], at: number): Promise<number> => {
    const answer = await nodes[at % nodes.length].request(BATCH_PATH, { body: bodyOf(indexes) });
    const values = answer.json.results.map(({ value }: { value?: string }) => atob(value ?? ''));
    assert.deepEqual(values, indexes.map(valueAt));
    return answer.body.length;
  };
  return {
    ...batchSide(reads(nodes, keyCount), BATCH_PATH, batches.map(bodyOf)),
    answerBytes: await read(batches[0], 0),
    verify: async () => void (await Promise.all(batches.slice(0, 30).map(read))),
  };
}

function batchWrites(nodes: readonly TestNode[], keyCount: number): Side {
  const bodies = randomBatches(keyCount).map((indexes) =>
    JSON.stringify({ items: indexes.map(keyAt).map((key) => ({ key, value: batchValue(key) })) }),
  );
  return {
    ...batchSide(reads(nodes, keyCount), '/v1/cache/batch/put', bodies),
    answerBytes: KEYS_PER_BATCH * JSON.stringify({ key: keyAt(0), stored: true }).length,
    verify: () => verifyWrites(nodes, keyCount, batchValue),
  };
}

const bare: SideOf = (_nodes, keyCount) => bareSide(keyCount);
const limit: SideOf = ([node], keyCount) => limitSide(node, keyCount);
const webdis: SideOf = (_nodes, keyCount) => webdisSide(keyCount);

type RowPlan = [name: string, label: string, work: SideOf, yardstick: SideOf, ratioMin: number];

/** By the number of nodes. Reads come first, because they expect the values of `fill`. */
const ROWS = new Map<number, RowPlan[]>([
  [
    1,
    [
      ['read-limit', 'HTTP reads, one node', reads, limit, 0.8],
      ['webdis', 'HTTP reads, one node', reads, webdis, 1],
      ['batch-one', 'Keys read in batches of 100, one node', batchReads, bare, 18],
    ],
  ],
  [
    3,
    [
      ['read-limit-three', 'HTTP reads, three nodes', reads, limit, 0.75],
      ['batch', 'Keys read in batches of 100, three nodes', batchReads, bare, 16],
      ['write', 'HTTP writes, three nodes', writes, bare, 1],
      ['batch-write', 'Keys written in batches of 100, three nodes', batchWrites, bare, 4],
      ['incr', 'HTTP increments, three nodes', increments, bare, 0.5],
    ],
  ],
]);

const namesOf = (rows: RowPlan[]): string[] => rows.map(([name]) => name);

async function measure(bench: Bench, rows: RowPlan[], nodes: TestNode[], others?: TestNode[]): Promise<void> {
  const keyCount = bench.entries / 10;
  for (const cluster of others ? [nodes, others] : [nodes]) await fillAndRead(cluster, keyCount);
  for (const [name, label, work, yardstick, ratioMin] of rows) {
    const sides = async (): Promise<[Side, Side, Side?]> => [
      await work(nodes, keyCount),
      await yardstick(nodes, keyCount),
      others && { ...(await work(others, keyCount)), name: 'the other build' },
    ];
    await contest(bench, { name, label, unit: 'a second', ratioMin, nodes, sides });
  }
}

async function run(bench: Bench): Promise<void> {
  for (const [size, rows] of ROWS) {
    if (!bench.wants(...namesOf(rows))) continue;
    await withBothBuilds(bench, size, (nodes, others) => measure(bench, rows, nodes, others));
  }
}

export const throughput: Scenario = {
  name: 'throughput',
  about:
    'Reads, writes and JSON batches over 100,000 keys, and increments of 10,000 counters, by HTTP through all nodes.',
  rows: [...ROWS.values()].flatMap(namesOf),
  run,
};
