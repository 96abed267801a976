import { setTimeout as sleep } from 'node:timers/promises';
import { PARTITION_COUNT } from '../../src/base/ids.js';
import { zipf } from '../../test/sim/cache-aside.js';
import { eventually, type TestNode, withCluster } from '../../test/support/cluster.js';
import { WARM_UP_SECONDS } from '../contest.js';
import { watchLocalShare } from '../local-share.js';
import { pidsOf } from '../nodes.js';
import type { Figure, Row } from '../results.js';
import type { Bench, Scenario } from '../scenario.js';
import { residentBytes } from '../system.js';
import { assertFlawless, fill, READS_PER_WRITE, type Tally, trafficDuring } from '../traffic.js';

const KEY_COUNT = 10_000;
const CLIENTS_PER_NODE = 4;
const SLOWEST_MS_MAX = 250;

interface Case {
  name: string;
  label: string;
  size: number;
  fault(node: TestNode): unknown;
}

const CASES: Case[] = Object.entries({ three: 3, five: 5 }).flatMap(([word, size]): Case[] => [
  { name: `kill-${word}`, label: `one node of ${word} killed`, size, fault: (node) => node.kill() },
  { name: `pause-${word}`, label: `one node of ${word} paused`, size, fault: (node) => node.pause() },
]);

/** The witness has given the member up and, if there are enough others, its share has been copied to them. */
async function isDoneWithout(lost: TestNode, witness: TestNode): Promise<boolean> {
  const { json } = await witness.management('/cluster/members');
  const members: { ID: string; phase: string; partitions: number }[] = json.members;
  if (members.some(({ ID, phase }) => ID === lost.id && phase === 'alive')) return false;
  const rest = members.filter(({ ID }) => ID !== lost.id);
  const copies = Math.min(json.replication, rest.length);
  return rest.reduce((sum, { partitions }) => sum + partitions, 0) === copies * PARTITION_COUNT;
}

function measure(bench: Bench, { label, size, fault }: Case): Promise<Row> {
  return withCluster({ size, checkout: bench.checkout }, async ({ nodes: [lost, ...others] }) => {
    await fill(others[0], KEY_COUNT);
    const mix = { keyCount: KEY_COUNT, writeShare: 1 / (READS_PER_WRITE + 1), nextIndex: zipf(KEY_COUNT) };
    const load = { ...mix, through: others.flatMap((node) => Array<TestNode>(CLIENTS_PER_NODE).fill(node)) };
    // Only a node that serves reads holds grants, and it is those that a write must wait out after the fault.
    const untilFault = (event: () => Promise<void>): Promise<Tally> =>
      trafficDuring({ ...mix, through: [lost] }, event);

    await trafficDuring(load, () => untilFault(() => sleep(WARM_UP_SECONDS * 1000)));
    const localShare = await watchLocalShare(others);
    const quiet = await trafficDuring(load, () => untilFault(() => sleep(bench.seconds * 1000)));
    const note = `${await localShare()} before`;
    const faulty = await trafficDuring(load, async () => {
      await untilFault(() => sleep(500));
      await fault(lost);
      await eventually(() => isDoneWithout(lost, others[0]));
      await sleep(1000);
    });
    assertFlawless([quiet, faulty]);

    const figureOf = (name: string, { slowestMs, p99Ms }: Tally): Figure => ({
      name,
      value: slowestMs,
      p99Ms,
      residentBytes: residentBytes(pidsOf(others)),
    });
    return {
      label: `Slowest request, ${label}`,
      unit: 'ms',
      subject: figureOf('shoal', faulty),
      yardstick: figureOf('shoal when quiet', quiet),
      ratio: faulty.slowestMs / quiet.slowestMs,
      target: { bound: SLOWEST_MS_MAX, atMost: true, onValue: true },
      note,
    };
  });
}

export const failover: Scenario = {
  name: 'failover',
  about:
    'One node is killed or paused, while four clients on each other node read and write. Each row gets new nodes and runs once, until the node has been given up and its share taken over.',
  rows: CASES.map(({ name }) => name),
  async run(bench) {
    for (const each of CASES) await bench.row(each.name, () => measure(bench, each));
  },
};
