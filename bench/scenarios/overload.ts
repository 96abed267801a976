import type { Call, Calls } from '../../test/support/burst/calls.js';
import { type Sent, sendOnReply } from '../../test/support/burst/drive.js';
import type { FullCluster } from '../../test/support/burst/full-cluster.js';
import { keysOf } from '../../test/support/burst/loads.js';
import { watched } from '../../test/support/burst/watch.js';
import { describeHealth, describeTally } from '../burst-results.js';
import { WARM_UP_SECONDS } from '../contest.js';
import { pidsOf, withFullNodes } from '../nodes.js';
import { type Figure, median, number, type Row } from '../results.js';
import type { Bench, Scenario } from '../scenario.js';
import { residentBytes } from '../system.js';
import { VALUE_BYTES } from '../traffic.js';

const KEY_COUNT = 100_000;
const KEYS_PER_BATCH = 100;
/** A node of 256 MiB takes 4,096. More calls than this are pipelined. */
const CONNECTIONS_MAX = 4000;

interface Work {
  name: string;
  label: string;
  /** The numbers of calls in flight among which the capacity is sought. */
  sweep: number[];
  overloadOf(capacity: number): number;
  callsOf(calls: Calls): Call[];
}

const tenfold = (capacity: number): number => 10 * capacity;

const BATCHES: Pick<Work, 'sweep' | 'callsOf'> = {
  sweep: [4, 16, 64, 256, 1024],
  callsOf: (calls) =>
    keysOf('key', KEY_COUNT / KEYS_PER_BATCH).map((key) => calls.batchPut(keysOf(key, KEYS_PER_BATCH), VALUE_BYTES)),
};

const WORKS: Work[] = [
  {
    name: 'overload-write',
    label: 'Writes at ten times the capacity',
    sweep: [16, 64, 256, 1024, 4000],
    overloadOf: tenfold,
    callsOf: (calls) => keysOf('key', KEY_COUNT).map((key) => calls.put(key, VALUE_BYTES)),
  },
  {
    ...BATCHES,
    name: 'overload-batch',
    label: 'Keys written in batches, at ten times the capacity',
    overloadOf: tenfold,
  },
  // A few batches keep a node busy, so ten times as many are still far from all that its connections can bring.
  {
    ...BATCHES,
    name: 'overload-crowd',
    label: 'Keys written in batches, on 4,000 connections',
    overloadOf: () => CONNECTIONS_MAX,
  },
];

const rateOf = ({ tally, seconds }: Sent): number => tally.served / seconds;

async function measure(bench: Bench, work: Work, full: FullCluster): Promise<Row> {
  const { name, label, sweep, overloadOf, callsOf } = work;
  const { cluster, target } = full;
  const calls = callsOf(full.calls);
  const run = async (inFlight: number, seconds = bench.seconds): Promise<Sent> => {
    // The run before may have cost a node its majority.
    await cluster.waitReady();
    return sendOnReply(target, { calls, seconds, connections: Math.min(inFlight, CONNECTIONS_MAX) }, inFlight);
  };
  const reported = async (inFlight: number): Promise<Sent> => {
    const sent = await run(inFlight);
    bench.report(
      `${number(inFlight)} in flight`,
      `${number(rateOf(sent))} keys a second, ${describeTally(sent.tally)}`,
    );
    return sent;
  };

  const [{ capacity, best, overloaded }, health] = await watched(cluster.nodes, async () => {
    await run(sweep[1], WARM_UP_SECONDS);
    const rates: number[] = [];
    for (const inFlight of sweep) rates.push(rateOf(await reported(inFlight)));
    if (Math.max(...rates) === 0) throw new Error('no write was served');
    const capacity = sweep[rates.indexOf(Math.max(...rates))];
    const [best, overloaded]: Sent[][] = [[], []];
    for (let round = 0; round < bench.runs; round++) {
      best.push(await run(capacity));
      overloaded.push(await reported(overloadOf(capacity)));
    }
    return { capacity, best, overloaded };
  });
  bench.report('over all these runs', describeHealth(health));
  await bench.profile(name, cluster.nodes, () => run(overloadOf(capacity)));

  const figureOf = (inFlight: number, runs: Sent[]): Figure => ({
    name: `shoal with ${number(inFlight)} in flight`,
    value: median(runs.map(rateOf)),
    p50Ms: median(runs.map(({ tally }) => tally.timeMs(0.5))),
    p99Ms: median(runs.map(({ tally }) => tally.timeMs(0.99))),
    residentBytes: residentBytes(pidsOf(cluster.nodes)),
  });
  return {
    label,
    unit: 'a second',
    subject: figureOf(overloadOf(capacity), overloaded),
    yardstick: figureOf(capacity, best),
    ratio: median(overloaded.map((sent, round) => rateOf(sent) / rateOf(best[round]))),
    target: { bound: 0.8 },
  };
}

export const overload: Scenario = {
  name: 'overload',
  about:
    'What one of three full nodes still serves with far more writes in flight than give its best rate, which is its capacity.',
  rows: WORKS.map(({ name }) => name),
  async run(bench) {
    for (const work of WORKS) {
      await bench.row(work.name, () => withFullNodes(bench, {}, (full) => measure(bench, work, full)));
    }
  },
};
