import { parseArgs } from 'node:util';
import { randomRun } from './random-run.js';

const USAGE = `npm run sim -- --seed N             replay one run, with all that happens in it
npm run sim -- --runs N [--from N]  try many seeds (default: 1000, from 1)`;

function wholeNumber(text: string | undefined, fallback: number): number {
  if (text === undefined) return fallback;
  if (/^\d{1,9}$/.test(text)) return Number(text);
  console.error(`"${text}" is not a whole number.\n${USAGE}`);
  process.exit(2);
}

const { values } = parseArgs({
  options: { seed: { type: 'string' }, runs: { type: 'string' }, from: { type: 'string' }, help: { type: 'boolean' } },
});
if (values.help) {
  console.log(USAGE);
  process.exit(0);
}
const isReplay = values.seed !== undefined;
const from = wholeNumber(values.seed ?? values.from, 1);
const runs = isReplay ? 1 : wholeNumber(values.runs, 1000);
const total = { runs, failedRuns: 0, reads: 0, hits: 0, acknowledgedWrites: 0, atomicUpdates: 0, violations: 0 };
let restores = 0;
let nearReads = 0;
const paths = { local: 0, quorum: 0 };

for (let seed = from; seed < from + runs; seed++) {
  const { violations, failure, ...counts } = await randomRun(seed, { trace: isReplay ? console.log : undefined });
  total.reads += counts.reads;
  paths.local += counts.localReads;
  paths.quorum += counts.quorumReads;
  nearReads += counts.nearReads;
  restores += counts.restores;
  total.hits += counts.hits;
  total.acknowledgedWrites += counts.acknowledgedWrites;
  total.atomicUpdates += counts.atomicUpdates;
  total.violations += violations.length;
  if (violations.length === 0 && !failure) continue;
  total.failedRuns++;
  console.log(`seed ${seed} failed: ${violations.length > 0 ? JSON.stringify(violations[0]) : failure}`);
}
const localShare = Number((paths.local / Math.max(1, paths.local + paths.quorum)).toFixed(3));
console.log(JSON.stringify({ ...total, restores, localReads: paths.local, localShare, nearReads }));
process.exitCode = total.failedRuns === 0 ? 0 : 1;
