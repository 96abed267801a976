import assert from 'node:assert/strict';
import { ShoalClient } from '../../src/client/index.js';
import type { TestNode } from '../../test/support/cluster.js';
import { WARM_UP_SECONDS } from '../contest.js';
import { TOKEN } from '../load.js';
import { pidsOf, withNodes } from '../nodes.js';
import { connectNodeRedis, fillRedis, startRedis } from '../peers.js';
import { type Figure, median, type Row } from '../results.js';
import type { Bench, Scenario } from '../scenario.js';
import { cpuMicroseconds, residentBytes } from '../system.js';
import { fill, keyAt, valueAt } from '../traffic.js';

const CALLS_IN_FLIGHT = 256;
const ROWS = ['client-read', 'client-write'];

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
  setTimeout(() => {
    running = false;
  }, seconds * 1000);
  const caller = async (): Promise<void> => {
    for (; running; calls++) {
      const [key, value] = pairs[Math.floor(Math.random() * pairs.length)];
      if (writes) await side.store.set(key, value);
      else if ((await side.store.get(key)) !== value) assert.fail(`${side.name} gave a wrong value for ${key}`);
    }
  };
  await Promise.all(Array.from({ length: CALLS_IN_FLIGHT }, caller));
  const rate = (1000 * calls) / (performance.now() - startMs);
  return { rate, cpuMicroseconds: (cpuMicroseconds(pids) - cpuBefore) / calls };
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
  const [subject, yardstick] = sides.map(
    ({ name, pids }, at): Figure => ({
      name,
      value: median(runs[at].map((run) => run.rate)),
      cpuMicroseconds: median(runs[at].map((run) => run.cpuMicroseconds)),
      residentBytes: residentBytes(pids),
    }),
  );
  const ratio = median(runs[0].map((run, round) => run.rate / runs[1][round].rate));
  const label = `Client ${writes ? 'writes' : 'reads'}, ${CALLS_IN_FLIGHT} in flight`;
  return { label, unit: 'a second', subject, yardstick, ratio, target: { bound: 0.7 } };
}

/** One node beside one Redis, each through its client with default settings, from this process. */
export const client: Scenario = {
  name: 'client',
  rows: ROWS,
  run: (bench) =>
    withNodes(bench, 1, async ([node]) => {
      await bench.row('client-read', () => compare(bench, node, false));
      await bench.row('client-write', () => compare(bench, node, true));
    }),
};
