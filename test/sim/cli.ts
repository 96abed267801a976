import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { NO_COUNTS, type RunReport, randomRun } from './random-run.js';
import { isWorker, runSeeds, serveSeeds } from './workers.js';

const USAGE = `npm run sim -- --seed N     replay one run, with all that happens in it
npm run sim -- [--runs N] [--from N] [--jobs N]
                            try many seeds (default: 1000, from 1, in one process for each core)`;
const PROGRESS_MS = 10_000;

function refuse(reason: string): never {
  console.error(`${reason}\n${USAGE}`);
  process.exit(2);
}

function wholeNumber(text: string | undefined, fallback: number): number {
  if (text === undefined) return fallback;
  return /^[1-9]\d{0,8}$/.test(text) ? Number(text) : refuse(`"${text}" is not a whole number above 0.`);
}

function readArguments() {
  const text = { type: 'string' } as const;
  try {
    return parseArgs({ options: { seed: text, runs: text, from: text, jobs: text, help: { type: 'boolean' } } }).values;
  } catch (error) {
    refuse((error as Error).message);
  }
}

async function main(): Promise<void> {
  const values = readArguments();
  if (values.help) return console.log(USAGE);
  const from = wholeNumber(values.seed ?? values.from, 1);
  const runs = values.seed === undefined ? wholeNumber(values.runs, 1000) : 1;
  const jobs = Math.min(runs, wholeNumber(values.jobs, availableParallelism()));
  const total = { runs: 0, failedRuns: 0, violations: 0, ...NO_COUNTS };
  /** Every seed below this one has been run. */
  let nextSeed = from;
  const ahead = new Set<number>();

  function take(seed: number, { violations, failure, counts }: RunReport): void {
    total.runs++;
    total.violations += violations.length;
    for (const [name, count] of Object.entries(counts)) total[name] += count;
    for (ahead.add(seed); ahead.delete(nextSeed); ) nextSeed++;
    if (violations.length === 0 && !failure) return;
    total.failedRuns++;
    console.log(`seed ${seed} failed: ${violations.length > 0 ? JSON.stringify(violations[0]) : failure}`);
  }
  const seconds = (): number => Math.round(process.uptime());
  const showProgress = (): void =>
    console.error(`${total.runs} of ${runs} in ${seconds()} s, ${total.failedRuns} failed; all below ${nextSeed} done`);
  const showTotal = (): void => console.log(JSON.stringify({ ...total, seconds: seconds() }));

  if (values.seed !== undefined) take(from, await randomRun(from, { trace: console.log }));
  else {
    for (const signal of ['SIGINT', 'SIGTERM']) {
      process.on(signal, () => {
        showTotal();
        console.error(`Interrupted. To go on: --from ${nextSeed} --runs ${from + runs - nextSeed}`);
        process.exit(130);
      });
    }
    setInterval(showProgress, PROGRESS_MS).unref();
    await runSeeds(from, runs, jobs, take);
  }
  showTotal();
  process.exitCode = total.failedRuns === 0 ? 0 : 1;
}

if (isWorker) serveSeeds();
else await main();
