import assert from 'node:assert/strict';
import { ShoalClient } from '../../src/client/index.js';
import type { TestNode } from '../../test/support/cluster.js';
import { WARM_UP_SECONDS } from '../contest.js';
import { TOKEN } from '../load.js';
import { pidsOf, withNodes } from '../nodes.js';
import { connectNodeRedis, fillRedis, startRedis } from '../peers.js';
import { type Figure, median, number, type Row } from '../results.js';
import type { Bench, Scenario } from '../scenario.js';
import { cpuMicroseconds, residentBytes } from '../system.js';
import { fill, keyAt, valueAt } from '../traffic.js';

const CALLS_IN_FLIGHT = 256;
const HOT_KEYS = 1000;
const ROWS = ['client-read', 'client-write', 'near-read', 'near-redis', 'near-redis-cached'];
/** A cache that may be stale has less to check, so it is only to be kept up with. */
const NEAR_TARGETS = { plain: 8, redis: 5, 'redis-cached': 0.7 };

interface Side {
  name: string;
  pids: number[];
  store: { get(key: string): Promise<unknown>; set(key: string, value: string): Promise<unknown> };
}

interface Run {
  rate: number;
  /** Of the client and the server together. */
  cpuMicroseconds: number;
}

/** Every read is compared with its value. */
async function drive(side: Side, pairs: [string, string][], writes: boolean, seconds: number): Promise<Run> {
  const pids = [process.pid, ...side.pids];
  const [cpuBefore, startMs] = [cpuMicroseconds(pids), performance.now()];
  let calls = 0;
  let running = true;
  const caller = async (): Promise<void> => {
    while (running) {
      // No timer would fire among callers that a client's own cache answers.
      if (++calls % 256 === 0 && performance.now() - startMs >= seconds * 1000) running = false;
      const [key, value] = pairs[Math.floor(Math.random() * pairs.length)];
      if (writes) await side.store.set(key, value);
      else if ((await side.store.get(key)) !== value) assert.fail(`${side.name} gave a wrong value for ${key}`);
    }
  };
  await Promise.all(Array.from({ length: CALLS_IN_FLIGHT }, caller));
  const rate = (1000 * calls) / (performance.now() - startMs);
  return { rate, cpuMicroseconds: (cpuMicroseconds(pids) - cpuBefore) / calls };
}

function figureOf({ name, pids }: Side, runs: Run[]): Figure {
  return {
    name,
    value: median(runs.map((run) => run.rate)),
    cpuMicroseconds: median(runs.map((run) => run.cpuMicroseconds)),
    residentBytes: residentBytes(pids),
  };
}

async function compare(bench: Bench, node: TestNode, writes: boolean): Promise<Row> {
  const keyCount = bench.entries / 10;
  const pairs = Array.from({ length: keyCount }, (_, index): [string, string] => [keyAt(index), valueAt(index)]);
  const redis = await startRedis();
  await Promise.all([fillRedis(redis, keyCount), fill(node, keyCount)]);
  const nodeRedis = await connectNodeRedis(redis);
  const shoal = new ShoalClient({ urls: node.apiUrl, token: TOKEN });
  const sides: Side[] = [
    { name: 'shoal-cache/client', pids: pidsOf([node]), store: shoal.text },
    { name: 'node-redis on Redis', pids: [redis.pid], store: nodeRedis },
  ];
  const runs: Run[][] = [[], []];
  try {
    for (const side of sides) await drive(side, pairs, writes, WARM_UP_SECONDS);
    for (let round = 0; round < bench.runs; round++) {
      for (const [at, side] of sides.entries()) runs[at].push(await drive(side, pairs, writes, bench.seconds));
    }
    await bench.profile(ROWS[Number(writes)], [node], () => drive(sides[0], pairs, writes, bench.seconds));
  } finally {
    await Promise.all([shoal.close(), nodeRedis.close()]);
  }
  const [subject, yardstick] = sides.map((side, at) => figureOf(side, runs[at]));
  const ratio = median(runs[0].map((run, round) => run.rate / runs[1][round].rate));
  const label = `TypeScript client ${writes ? 'writes' : 'reads'}, one node`;
  return { label, unit: 'a second', subject, yardstick, ratio, target: { bound: 0.7 } };
}

/** The near cache beside each of three other ways to read a few hot keys. */
async function compareNear(bench: Bench, node: TestNode, other: 'plain' | 'redis' | 'redis-cached'): Promise<Row> {
  const pairs = Array.from({ length: HOT_KEYS }, (_, index): [string, string] => [keyAt(index), valueAt(index)]);
  const redis = other === 'plain' ? undefined : await startRedis();
  await Promise.all([redis && fillRedis(redis, HOT_KEYS), fill(node, HOT_KEYS)]);
  const isCached = other === 'redis-cached';
  const nodeRedis = redis && (await connectNodeRedis(redis, isCached ? { RESP: 3, clientSideCache: {} } : {}));
  const near = new ShoalClient({ urls: node.apiUrl, token: TOKEN, near: { maxBytes: 16 << 20 } });
  const plain = new ShoalClient({ urls: node.apiUrl, token: TOKEN });
  const sides: Side[] = [
    { name: 'shoal-cache/client, near cache', pids: pidsOf([node]), store: near.text },
    redis && nodeRedis
      ? {
          name: isCached ? 'node-redis, client-side cache' : 'node-redis on Redis',
          pids: [redis.pid],
          store: nodeRedis,
        }
      : { name: 'shoal-cache/client', pids: pidsOf([node]), store: plain.text },
  ];
  const runs: Run[][] = [[], []];
  try {
    for (const side of sides) await drive(side, pairs, false, WARM_UP_SECONDS);
    for (let round = 0; round < bench.runs; round++) {
      for (const [at, side] of sides.entries()) runs[at].push(await drive(side, pairs, false, bench.seconds));
    }
  } finally {
    await Promise.all([near.close(), plain.close(), nodeRedis?.close()]);
  }
  const [subject, yardstick] = sides.map((side, at) => figureOf(side, runs[at]));
  const ratio = median(runs[0].map((run, round) => run.rate / runs[1][round].rate));
  const label = `Near-cache reads of ${number(HOT_KEYS)} keys`;
  return { label, unit: 'a second', subject, yardstick, ratio, target: { bound: NEAR_TARGETS[other] } };
}

export const client: Scenario = {
  name: 'client',
  about: 'One node beside one Redis, each through its Node.js client with default settings and 256 calls in flight.',
  rows: ROWS,
  run: (bench) =>
    withNodes(bench, 1, async ([node]) => {
      await bench.row('client-read', () => compare(bench, node, false));
      await bench.row('client-write', () => compare(bench, node, true));
      await bench.row('near-read', () => compareNear(bench, node, 'plain'));
      await bench.row('near-redis', () => compareNear(bench, node, 'redis'));
      await bench.row('near-redis-cached', () => compareNear(bench, node, 'redis-cached'));
    }),
};
