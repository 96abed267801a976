// npm run bench -- [NAME...] [--seconds N] [--runs N] [--entries N] [--profile DIR] [--traces DIR]
//                  [--checkout DIR] [--against DIR] [--write]
import { existsSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { resolve } from 'node:path';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { commandIn } from '../test/support/processes.js';
import { type BurstRow, describeBurst } from './burst-results.js';
import { CONNECTIONS } from './load.js';
import { stopPeers } from './peers.js';
import { profile } from './profile.js';
import { publish, publishedFigures } from './publish.js';
import { describeRow, number, type Row } from './results.js';
import type { Bench, Scenario } from './scenario.js';
import { artifacts } from './scenarios/artifacts.js';
import { burst } from './scenarios/burst.js';
import { client } from './scenarios/client.js';
import { entries } from './scenarios/entries.js';
import { exportImport } from './scenarios/export.js';
import { failover } from './scenarios/failover.js';
import { hitRate, hitRateLive } from './scenarios/hit-rate.js';
import { insightCost } from './scenarios/insight-cost.js';
import { insightCurve } from './scenarios/insight-curve.js';
import { memory, memoryTenfold } from './scenarios/memory.js';
import { mix } from './scenarios/mix.js';
import { overload } from './scenarios/overload.js';
import { redis } from './scenarios/redis.js';
import { drain, refill } from './scenarios/refill.js';
import { restart } from './scenarios/restart.js';
import { scale } from './scenarios/scale.js';
import { sizes } from './scenarios/sizes.js';
import { stalls } from './scenarios/stalls.js';
import { tenants } from './scenarios/tenants.js';
import { throughput } from './scenarios/throughput.js';
import { traces } from './scenarios/traces.js';
import { findProgram, MissingProgramError } from './system.js';

const SCENARIOS: readonly Scenario[] = [
  throughput,
  mix,
  redis,
  client,
  artifacts,
  entries,
  stalls,
  burst,
  overload,
  tenants,
  { ...memory, onlyByName: true },
  memoryTenfold,
  failover,
  refill,
  exportImport,
  restart,
  drain,
  { ...hitRate, onlyByName: true },
  hitRateLive,
  traces,
  sizes,
  insightCurve,
  insightCost,
  scale,
];

const NAME_WIDTH = Math.max(...SCENARIOS.map(({ name }) => name.length));

interface Options {
  seconds: number;
  runs: number;
  entries: number;
  profile?: string;
  traces?: string;
  checkout?: string;
  against?: string;
  write?: boolean;
}

function count(text: string): number {
  if (!/^[1-9]\d{0,2}$/.test(text)) throw new InvalidArgumentError('Expected a whole number from 1 to 999.');
  return Number(text);
}

function entryCount(text: string): number {
  if (!/^([1-9]\d{0,2}|1000)000$/.test(text)) throw new InvalidArgumentError('Expected thousands, up to 1000000.');
  return Number(text);
}

function builtCheckout(folder: string): string {
  if (!existsSync(commandIn(folder)))
    throw new InvalidArgumentError(`There is no ${commandIn(folder)}. Build it first.`);
  return resolve(folder);
}

function helpOf({ name, about, rows, onlyByName }: Scenario, command: Command): string {
  const text = [about, rows && `Rows: ${rows.join(', ')}.`, onlyByName && 'Runs only when named.'];
  const help = command.createHelp();
  return help.formatItem(name, NAME_WIDTH, text.filter(Boolean).join(' '), help);
}

const names = SCENARIOS.flatMap(({ name, rows = [] }) => [name, ...rows]);
const command = new Command('npm run bench --')
  .addArgument(new Argument('[name...]', 'scenarios or single rows; every row unless named').choices(names))
  .option('--seconds <count>', 'the length of one run', count, 3)
  .option('--runs <count>', 'runs for each figure', count, 5)
  .option('--entries <count>', 'the size that all data sets are scaled by', entryCount, 1_000_000)
  .option('--profile <folder>', 'add an unmeasured run to each row, of which the nodes write CPU profiles')
  .option('--traces <folder>', 'the recorded workloads for the traces scenario')
  .option('--checkout <folder>', 'run the nodes from another built checkout', builtCheckout)
  .option(
    '--against <folder>',
    'compare each throughput and redis row with the nodes of another built checkout',
    builtCheckout,
  )
  .option('--write', 'store the figures and their chart in docs/internals/performance.md; with names, only those rows')
  // The list of scenarios takes the place of the argument's choices.
  .configureHelp({ argumentDescription: ({ description }) => description })
  .addHelpText('after', ({ command }) => `\nScenarios:\n${SCENARIOS.map((each) => helpOf(each, command)).join('\n')}`)
  .parse();
const options = command.opts<Options>();
const rows = new Map<string, Row>();
const burstRows = new Map<string, BurstRow>();

function noteFailure(name: string, error: unknown): void {
  console.error(`  [${name}] failed:`, error instanceof MissingProgramError ? error.message : error);
  process.exitCode = 1;
}

function createBench(wantsAll: boolean): Bench {
  const { seconds, runs, profile: profileFolder } = options;
  const wants = (...rowNames: string[]): boolean => wantsAll || rowNames.some((name) => command.args.includes(name));
  const recorder =
    <T>(table: Map<string, T>, describe: (name: string, row: T) => string) =>
    async (name: string, measure: () => Promise<T>): Promise<void> => {
      if (!wants(name)) return;
      try {
        const row = await measure();
        table.set(name, row);
        console.log(describe(name, row));
      } catch (error) {
        noteFailure(name, error);
      }
    };
  return {
    seconds,
    runs,
    entries: options.entries,
    profileFolder,
    tracesDir: options.traces,
    checkout: options.checkout,
    against: options.against,
    wants,
    row: recorder(rows, describeRow),
    burstRow: recorder(burstRows, describeBurst),
    async profile(name, nodes, work) {
      if (profileFolder !== undefined) await profile(profileFolder, name, nodes, work);
    },
    report: (label, figure) => console.log(`  ${label.padEnd(32)}${figure}`),
  };
}

const chosen = SCENARIOS.filter(({ name, rows = [], onlyByName }) =>
  command.args.length === 0 ? !onlyByName : [name, ...rows].some((each) => command.args.includes(each)),
);
if (options.write && (options.checkout || options.against)) command.error('--write is for this checkout alone.');
if (chosen.some(({ rows }) => rows)) {
  if (process.platform !== 'linux') command.error('These rows need Linux: CPU time and memory are read from /proc.');
  try {
    findProgram('wrk');
  } catch (error) {
    command.error((error as Error).message);
  }
}
// Exiting ends the peers, which a signal's default would leave behind.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => process.exit(1));

const conditions = [
  `Node.js ${process.versions.node} on ${availableParallelism()} cores of ${cpus()[0]?.model}, with ${number(totalmem() / 2 ** 30)} GiB.`,
  `Medians of ${options.runs} × ${options.seconds} s over ${CONNECTIONS} connections, at \`--entries ${options.entries}\`.`,
].join('\n');
console.log(conditions);
if (options.write && command.args.length > 0 && publishedFigures().conditions !== conditions) {
  command.error('The other figures were taken on another machine or with other options, so --write takes no names.');
}

for (const scenario of chosen) {
  console.log(`\n${scenario.name}`);
  await scenario
    .run(createBench(command.args.length === 0 || command.args.includes(scenario.name)))
    .catch((error) => noteFailure(scenario.name, error))
    .finally(stopPeers);
}
if (options.write && process.exitCode) command.error('Nothing was written, because a row failed.');
if (options.write)
  publish(
    { conditions, rows, burstRows },
    SCENARIOS.flatMap(({ rows = [] }) => rows),
  );
