import { setTimeout as sleep } from 'node:timers/promises';
import type { TestNode } from '../../test/support/cluster.js';
import { contest } from '../contest.js';
import { reads, withNodes } from '../nodes.js';
import { fillRedis, startRedis, stopPeers } from '../peers.js';
import { type Figure, number, type Row } from '../results.js';
import type { Bench, Scenario } from '../scenario.js';
import { residentBytes } from '../system.js';
import { fill } from '../traffic.js';

const SETTLE_MS = 1000;
const ROOM_FOR_ALL = { SHOAL_MAX_MEMORY: '2GiB' };

async function growthOf(name: string, pid: number, count: number, store: () => Promise<void>): Promise<Figure> {
  const emptyBytes = residentBytes([pid]);
  await store();
  await sleep(SETTLE_MS);
  const fullBytes = residentBytes([pid]);
  return { name, value: (fullBytes - emptyBytes) / count, residentBytes: fullBytes };
}

async function entryBytes(node: TestNode, count: number): Promise<Row> {
  const redis = await startRedis();
  const yardstick = await growthOf(redis.name, redis.pid, count, () => fillRedis(redis, count));
  await stopPeers();
  const subject = await growthOf('shoal', node.pid, count, () => fill(node, count));
  await reads([node], count).verify();
  return {
    label: `Memory per entry, at ${number(count)}`,
    unit: 'bytes',
    subject,
    yardstick,
    ratio: subject.value / yardstick.value,
    target: { bound: 250, atMost: true, onValue: true },
  };
}

async function measure(bench: Bench, large: TestNode): Promise<void> {
  const [few, many] = [bench.entries / 10, bench.entries * 5];
  let stored = 0;
  await bench.row('entry-bytes', async () => {
    const row = await entryBytes(large, bench.entries);
    stored = bench.entries;
    return row;
  });
  if (!bench.wants('many-entries')) return;
  await fill(large, many, stored);
  await withNodes(
    bench,
    1,
    async ([small]) => {
      await fill(small, few);
      await contest(bench, {
        name: 'many-entries',
        label: `HTTP reads, one node of ${number(many)} entries`,
        unit: 'a second',
        ratioMin: 0.8,
        nodes: [large],
        sides: async () => [reads([large], many), { ...reads([small], few), name: `shoal with ${number(few)}` }],
      });
    },
    ROOM_FOR_ALL,
  );
}

export const entries: Scenario = {
  name: 'entries',
  about: 'What entries cost one node: the growth of its resident memory from empty, and its speed with 5 million.',
  rows: ['entry-bytes', 'many-entries'],
  run: (bench) => withNodes(bench, 1, ([node]) => measure(bench, node), ROOM_FOR_ALL),
};
