// npm run soak -- [--minutes 30] [--seed N] [--fault-seconds 60]
import { randomInt } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Command, InvalidArgumentError } from 'commander';
import { withCluster } from '../support/cluster.js';
import { Links } from '../support/links.js';
import { TOKEN } from './callers.js';
import { MEMORY_MIB, Report } from './report.js';
import { type Plan, Soak } from './soak.js';

const SIZE = 5;

function between(min: number, max: number): (text: string) => number {
  return (text) => {
    if (Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`It must be a number from ${min} to ${max}.`);
  };
}

const command = new Command('npm run soak --')
  .option('--minutes <number>', 'how long to run, before the last restart', between(0.1, 1440), 30)
  .option('--seed <number>', 'picks the faults and the load', between(0, 2 ** 32), randomInt(1_000_000))
  .option('--fault-seconds <number>', 'time from one fault to the next', between(5, 86_400), 60)
  .parse();
if (process.platform !== 'linux') command.error('The soak needs Linux: it reads memory and descriptors from /proc.');
const plan: Plan = {
  ...command.opts<Plan>(),
  logPath: join(mkdtempSync(join(tmpdir(), 'shoal-soak-log-')), 'nodes.log'),
};

const ending = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => ending.abort());
const scratch = mkdtempSync(join(tmpdir(), 'shoal-soak-'));
const report = new Report();
const links = new Links();
console.log(`${SIZE} nodes for ${plan.minutes} min, a fault every ${plan.faultSeconds} s, seed ${plan.seed}`);
try {
  await links.listen(SIZE);
  await withCluster(
    {
      size: SIZE,
      resp: true,
      env: { SHOAL_AUTH_TOKEN: TOKEN, SHOAL_MAX_MEMORY: `${MEMORY_MIB}MiB`, SHOAL_DISK_MAX: '256MiB' },
      nodeEnv: (index, nodes) => ({
        ...links.envOf(index, nodes),
        SHOAL_DISK_PATH: join(scratch, `disk-${index}`),
        SHOAL_SNAPSHOT_PATH: join(scratch, `snapshot-${index}`),
      }),
    },
    ({ nodes }) => new Soak(plan, nodes, links, report, ending).run(),
  );
} catch (error) {
  report.fail(`the cluster did not start or answer: ${error}`);
} finally {
  links.close();
  rmSync(scratch, { recursive: true, force: true });
}
const hasPassed = report.summarize();
if (hasPassed) rmSync(dirname(plan.logPath), { recursive: true });
console.log(hasPassed ? '\nPassed.' : `\nFailed. The nodes' logs are in ${plan.logPath}`);
// The clients are still open, and a fault that was under way may still be waiting for its node.
process.exit(hasPassed ? 0 : 1);
