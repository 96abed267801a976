// Spreads seeds over processes. Each runs this same program, and takes one seed at a time.

import { fork } from 'node:child_process';
import { NO_COUNTS, type RunReport, randomRun } from './random-run.js';

const WORKER_ARGUMENT = '--worker';
const NODE_OPTIONS = [
  // A full collection drops the compiled closures of past runs, so it should be rare, and compiling again cheap.
  '--min-semi-space-size=16',
  '--initial-old-space-size=384',
  '--heap-growing-percent=2000',
  '--max-bytecode-size-for-early-opt=0',
  // The other cores are better spent on seeds.
  '--single-threaded-gc',
  // A run makes thousands of expected errors. A replay has the stacks.
  '--stack-trace-limit=0',
];

export const isWorker = process.argv.includes(WORKER_ARGUMENT);

export function serveSeeds(): void {
  process.on('message', async (seed: number) => {
    const report = await randomRun(seed);
    // A broken invariant ends the process once this turn is over, and must do so under its own seed.
    setImmediate(() => process.send?.(report, () => {}));
  });
}

/** A seed that ends its process counts as failed, and another process takes over. */
export async function runSeeds(
  from: number,
  count: number,
  jobs: number,
  take: (seed: number, report: RunReport) => void,
) {
  let next = from;
  const work = () =>
    new Promise<void>((resolve) => {
      const worker = fork(process.argv[1], [WORKER_ARGUMENT], { execArgv: [...process.execArgv, ...NODE_OPTIONS] });
      let seed: number | undefined;
      const assign = (): void => {
        seed = next < from + count ? next++ : undefined;
        if (seed === undefined) worker.disconnect();
        else worker.send(seed);
      };
      worker.on('message', (report: RunReport) => {
        take(seed as number, report);
        assign();
      });
      worker.on('exit', (code, signal) => {
        if (seed === undefined) return resolve();
        // An interrupt goes to the whole group, and may end a worker first.
        if (signal === 'SIGINT' || signal === 'SIGTERM') return void process.kill(process.pid, signal);
        take(seed, { violations: [], failure: `its process ended with ${signal ?? code}`, counts: NO_COUNTS });
        resolve(work());
      });
      assign();
    });
  await Promise.all(Array.from({ length: jobs }, work));
}
