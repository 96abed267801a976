import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, Option } from 'commander';
import type { DrainReport } from '../management/drain.js';
import { type DrainPlan, warningsOf } from '../management/drain-warnings.js';
import { duration } from '../settings/parsers.js';
import { examples, parsedBy, remoteCommand } from './command.js';
import { Failure } from './failure.js';
import { printJson, printLines, tell, warn } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

const POLL_MS = 250;
const PROGRESS_STEPS = 10;
const SECOND_THOUGHTS_MS = 10_000;
const BAD_OUTCOMES = {
  stranded: 'no other node can take its share. It refuses writes until a node joins or it is restarted',
  failed: 'the drain failed, and its log has the cause',
};

type Progress = Partial<DrainReport>;

interface DrainOptions extends RemoteOptions {
  wait: number;
  yes?: boolean;
  dryRun?: boolean;
}

export function drainCommand(): Command {
  const wait = new Option('--wait <duration>', 'how long to follow it; 0 only begins it')
    .argParser(parsedBy(duration('0', '24h')))
    .default(600_000, '10m');
  return remoteCommand('drain', 'have a node hand over its share and leave; only a restart undoes it', 'management')
    .addOption(wait)
    .option('--dry-run', 'only say whether the data would fit, and fail if it would not')
    .option('-y, --yes', 'begin at once at a terminal, though the data will not fit')
    .addHelpText('after', examples('shoal drain --mgmt-url http://node-3.internal:8081'))
    .action(drain);
}

async function drain(options: DrainOptions): Promise<void> {
  const remote = new Remote('management', options);
  const node = remote.target.url.origin;
  if (options.dryRun) return reportPlan(node, await planOf(remote), options);
  // The plan is only advice, so its failure is ignored. If the node is down, the drain's own request says so.
  const plan = await planOf(remote).catch(() => undefined);
  if (plan && !fits(plan) && !options.yes) await leaveTimeToCancel(plan.node);

  const deadlineMs = performance.now() + options.wait;
  let progress: Progress = await remote.json<DrainReport>('/drain', 'draining', { method: 'POST' });
  let total = 0;
  let shownStep = -1;
  while (progress.outcome === undefined && performance.now() < deadlineMs) {
    total = Math.max(total, progress.partitionsToHandOver ?? 0);
    const step = total && Math.floor((PROGRESS_STEPS * (total - (progress.partitionsToHandOver ?? total))) / total);
    if (step > shownStep) tell(`draining ${node}: ${describe(progress, total)}`);
    shownStep = Math.max(shownStep, step);
    await sleep(POLL_MS);
    progress = await progressOf(remote);
  }

  const { outcome } = progress;
  if (options.json) await printJson(progress);
  if (outcome === 'stranded' || outcome === 'failed') throw new Failure(`${node}: ${BAD_OUTCOMES[outcome]}`);
  if (outcome === undefined && options.wait > 0)
    throw new Failure(`${node} is still draining after --wait; it goes on`);
  if (options.json) return;
  await printLines([outcome ? `${node} has left the cluster and can be stopped` : `${node} has begun to drain`]);
}

const fits = ({ staying, shortfalls }: DrainPlan): boolean => staying > 0 && shortfalls.length === 0;

/** Prints its warnings. Undefined from a node of the first release. */
async function planOf(remote: Remote): Promise<DrainPlan | undefined> {
  const answer = await remote.send('/drain/plan');
  if (answer.status === 404) return undefined;
  const plan = remote.bodyOf<DrainPlan>(answer, 'shortfalls');
  for (const warning of warningsOf(plan)) warn(warning);
  return plan;
}

async function reportPlan(node: string, plan: DrainPlan | undefined, { json }: DrainOptions): Promise<void> {
  if (plan === undefined) throw new Failure(`${node} cannot say what a drain would do; is it an older release?`);
  if (json) await printJson(plan);
  if (!fits(plan)) throw new Failure(`the other nodes cannot take all that ${plan.node} holds; nothing was changed`);
  if (!json) await printLines([`the other nodes have room for what ${plan.node} holds; nothing was changed`]);
}

/** It waits rather than asks, since a script that is run from a terminal must go on by itself. */
async function leaveTimeToCancel(id: string): Promise<void> {
  if (!process.stdin.isTTY || !process.stderr.isTTY) return;
  warn(`${id} begins to drain in ${SECOND_THOUGHTS_MS / 1000} s; press Ctrl-C to keep it`);
  await sleep(SECOND_THOUGHTS_MS);
}

function describe({ partitionsToHandOver: left }: Progress, total: number): string {
  if (left === undefined) return 'waiting for the end; it takes the read scope to see progress';
  return `${total - left} of ${total} partitions handed over`;
}

async function progressOf(remote: Remote): Promise<Progress> {
  const answer = await remote.send('/drain');
  if (answer.status !== 403) return remote.bodyOf<DrainReport>(answer, 'draining');
  // The admin scope does not imply read, but the readiness probe is open to all.
  const isDrained = (await remote.send('/ready')).body.toString() === 'drained';
  return { draining: true, phase: isDrained ? 'drained' : 'draining', outcome: isDrained ? 'left' : undefined };
}
