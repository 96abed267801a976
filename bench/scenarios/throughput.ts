import assert from 'node:assert/strict';
import type { TestNode } from '../../test/support/cluster.js';
import { contest, type Side } from '../contest.js';
import { ANY_KEY, rawRequest } from '../load.js';
import { reads, withNodes } from '../nodes.js';
import { bareSide, webdisSide } from '../peers.js';
import type { Bench, Scenario } from '../scenario.js';
import { fill, keyAt, sampleBelow, valueAt } from '../traffic.js';

const ONE_NODE_ROWS = ['read-one', 'webdis'];
const THREE_NODE_ROWS = ['read-three', 'batch', 'write'];
const KEYS_PER_BATCH = 100;
const BATCH_COUNT = 1000;
const BATCH_PATH = '/v1/cache/batch/get';

/** Its values differ from those of `fill`, so that a write shows. */
function writes(nodes: readonly TestNode[], keyCount: number): Side {
  const side = reads(nodes, keyCount);
  const writtenAt = (key: string): string => key.toUpperCase().repeat(5);
  return {
    ...side,
    load: { ...side.load, requests: [rawRequest('PUT', `/v1/cache/${ANY_KEY}`, writtenAt(ANY_KEY))] },
    answerBytes: 0,
    async verify() {
      let written = 0;
      for (const index of sampleBelow(keyCount, 1000)) {
        const { text } = await nodes[index % nodes.length].request(`/v1/cache/${keyAt(index)}`);
        if (text === writtenAt(keyAt(index))) written++;
        else assert.equal(text, valueAt(index));
      }
      assert(written > 0, 'no key has its written value');
    },
  };
}

async function batchReads(nodes: readonly TestNode[], keyCount: number): Promise<Side> {
  const side = reads(nodes, keyCount);
  const batches = Array.from({ length: BATCH_COUNT }, () => sampleBelow(keyCount, KEYS_PER_BATCH));
  const bodyOf = (indexes: number[]): string => JSON.stringify({ keys: indexes.map(keyAt) });
  const read = async (indexes: number[], at: number): Promise<number> => {
    const answer = await nodes[at % nodes.length].request(BATCH_PATH, { body: bodyOf(indexes) });
    const values = answer.json.results.map(({ value }: { value?: string }) => atob(value ?? ''));
    assert.deepEqual(values, indexes.map(valueAt));
    return answer.body.length;
  };
  return {
    ...side,
    name: 'shoal, in keys',
    load: { ...side.load, requests: batches.map((indexes) => rawRequest('POST', BATCH_PATH, bodyOf(indexes))) },
    // A batch with misses has status 200 too, but is shorter.
    answerBytes: await read(batches[0], 0),
    keysPerRequest: KEYS_PER_BATCH,
    verify: async () => void (await Promise.all(batches.slice(0, 30).map(read))),
  };
}

async function run(bench: Bench): Promise<void> {
  const keyCount = bench.entries / 10;
  const bare = await bareSide(keyCount);
  const rowsOn =
    (nodes: TestNode[]) =>
    (name: string, label: string, ratioMin: number, sides: () => Promise<[Side, Side]>): Promise<void> =>
      contest(bench, { name, label, unit: 'a second', ratioMin, nodes, sides });

  if (bench.wants(...ONE_NODE_ROWS)) {
    await withNodes(bench, 1, async (nodes) => {
      const [row, side] = [rowsOn(nodes), reads(nodes, keyCount)];
      await fill(nodes[0], keyCount);
      await row('read-one', 'Read, one node', 2.2, async () => [side, bare]);
      await row('webdis', 'Read, one node', 1, async () => [side, await webdisSide(keyCount)]);
    });
  }
  if (bench.wants(...THREE_NODE_ROWS)) {
    await withNodes(bench, 3, async (nodes) => {
      const row = rowsOn(nodes);
      await fill(nodes[0], keyCount);
      await row('read-three', 'Read, three nodes', 2.2, async () => [reads(nodes, keyCount), bare]);
      await row('batch', 'Batches of 100, three nodes', 14, async () => [await batchReads(nodes, keyCount), bare]);
      await row('write', 'Write, three nodes', 1.2, async () => [writes(nodes, keyCount), bare]);
    });
  }
}

/** Small values at quorum, through all nodes. */
export const throughput: Scenario = { name: 'throughput', rows: [...ONE_NODE_ROWS, ...THREE_NODE_ROWS], run };
