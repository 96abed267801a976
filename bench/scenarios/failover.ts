import { setTimeout as sleep } from 'node:timers/promises';
import { PARTITION_COUNT } from '../../src/base/ids.js';
import { eventually, type TestNode, withCluster } from '../../test/support/cluster.js';
import type { Bench, Scenario } from '../scenario.js';
import { assertFlawless, describe, fill, type Tally, trafficDuring } from '../traffic.js';

const KEY_COUNT = 10_000;
const CLIENTS_PER_NODE = 4;

/** The member is out of the view, and its share has been copied to the rest. */
async function isReplaced(lost: TestNode, witness: TestNode): Promise<boolean> {
  const { members, replication } = (await witness.management('/cluster/members')).json;
  const rest = (members as { ID: string; partitions: number }[]).filter(({ ID }) => ID !== lost.id);
  return rest.reduce((sum, { partitions }) => sum + partitions, 0) === replication * PARTITION_COUNT;
}

function measure(bench: Bench, name: string, fault: (node: TestNode) => unknown): Promise<Tally[]> {
  return withCluster({ size: 5, checkout: bench.checkout }, async ({ nodes: [lost, ...others] }) => {
    await fill(others[0], KEY_COUNT);
    const through = others.flatMap((node) => Array<TestNode>(CLIENTS_PER_NODE).fill(node));
    const load = { through, keyCount: KEY_COUNT, writeShare: 0.2 };
    await trafficDuring(load, () => sleep(2000));
    const quiet = await trafficDuring(load, () => sleep(bench.seconds * 1000));
    const faulty = await trafficDuring(load, async () => {
      await sleep(100);
      await fault(lost);
      await eventually(() => isReplaced(lost, others[0]));
      await sleep(1000);
    });
    bench.report(`before the ${name}`, describe(quiet));
    bench.report(`${name}, until replaced`, describe(faulty));
    return [quiet, faulty];
  });
}

/** One of five nodes is killed or paused, while clients read and write through the other four. */
export const failover: Scenario = {
  name: 'failover',
  onlyByName: true,
  async run(bench) {
    const killed = await measure(bench, 'kill', (node) => node.kill());
    const paused = await measure(bench, 'pause', (node) => node.pause());
    assertFlawless([...killed, ...paused]);
  },
};
