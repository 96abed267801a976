// npm run bench -- [SCENARIO...] [--seconds N] [--runs N] [--traces DIR]
import { availableParallelism, cpus } from 'node:os';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { eventually } from '../test/support/cluster.js';
import { TestProcess } from '../test/support/processes.js';
import { CONNECTIONS, hasWrk, type Load, rawRequest, runLoad } from './load.js';
import type { Bench, Scenario } from './scenario.js';
import { failover } from './scenarios/failover.js';
import { hitRate, hitRateLive } from './scenarios/hit-rate.js';
import { memory, memoryTenfold } from './scenarios/memory.js';
import { refill } from './scenarios/refill.js';
import { scale } from './scenarios/scale.js';
import { throughput } from './scenarios/throughput.js';
import { traces } from './scenarios/traces.js';

const SCENARIOS: readonly Scenario[] = [
  throughput,
  memory,
  memoryTenfold,
  failover,
  refill,
  traces,
  hitRate,
  hitRateLive,
  scale,
];

function count(text: string): number {
  if (!/^[1-9]\d{0,2}$/.test(text)) throw new InvalidArgumentError('Expected a whole number from 1 to 999.');
  return Number(text);
}

const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1];

function createBench(bare: Load, seconds: number, runs: number, tracesDir: string | undefined): Bench {
  const report = (label: string, figure: string): void => console.log(`  ${label.padEnd(32)}${figure}`);
  const rate = (values: number[]): string => `${Math.round(median(values)).toLocaleString('en-US').padStart(8)}/s`;

  async function compare(label: string, load: Load): Promise<void> {
    await runLoad(load, 1);
    const [bareRates, rates, p99sMs]: number[][] = [[], [], []];
    // Taking turns lets both see the same machine, however its other load changes.
    for (let run = 0; run < runs; run++) {
      bareRates.push((await runLoad(bare, seconds)).perSecond);
      const { perSecond, p99Ms, errors } = await runLoad(load, seconds);
      if (errors > 0) throw new Error(`${label}: ${errors} requests failed`);
      rates.push(perSecond);
      p99sMs.push(p99Ms);
    }
    const ratio = median(rates.map((perSecond, run) => perSecond / bareRates[run])).toFixed(2);
    report(label, `${rate(rates)}   bare ${rate(bareRates)}   ratio ${ratio}   p99 ${median(p99sMs).toFixed(1)} ms`);
  }
  return { seconds, runs, tracesDir, compare, report };
}

const command = new Command('npm run bench --')
  .addArgument(new Argument('[scenario...]', 'all unless named').choices(SCENARIOS.map(({ name }) => name)))
  .option('--seconds <count>', 'the length of one run', count, 3)
  .option('--runs <count>', 'runs for each figure', count, 3)
  .option('--traces <dir>', 'the folder of recorded workloads for the traces scenario')
  .parse();
const { seconds, runs, traces: tracesDir } = command.opts<{ seconds: number; runs: number; traces?: string }>();

console.log(`Node.js ${process.versions.node} on ${availableParallelism()} cores of ${cpus()[0]?.model}`);
console.log(`${hasWrk ? 'wrk' : 'A built-in client (wrk is not installed)'}, ${CONNECTIONS} connections`);
console.log(`Median of ${runs} runs of ${seconds} s; "bare" is node:http sending a fixed 100 bytes`);

const server = new TestProcess(['bench/bare-server.mjs']);
try {
  await eventually(() => server.stdout.endsWith('\n'));
  const bare = { port: Number(server.stdout), requests: [rawRequest('GET', '/')] };
  await runLoad(bare, 1);
  for (const scenario of SCENARIOS) {
    if (command.args.length > 0 ? !command.args.includes(scenario.name) : scenario.onlyByName) continue;
    console.log(`\n${scenario.name}`);
    await scenario.run(createBench(bare, seconds, runs, tracesDir));
  }
} finally {
  await server.kill();
}
