// An earlier version of shoal, built from this repository's own history.
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { commandIn, THIS_CHECKOUT } from './processes.js';

export const FIRST_RELEASE = '90fb8f72cbec10c42fa13cf38ee678b1225b3aca';

const RELEASES = join(THIS_CHECKOUT, '.cache/releases');
/** Lent by this checkout: the older version's own development packages take a minute to install. */
const BUILD_TOOLS = ['esbuild', 'preact', 'rolldown', 'typescript'];

function run(folder: string, program: string, ...args: string[]): Promise<unknown> {
  return promisify(execFile)(program, args, { cwd: folder, maxBuffer: 16 << 20 });
}

async function requireCommit(commit: string): Promise<void> {
  try {
    await run(THIS_CHECKOUT, 'git', 'cat-file', '-e', `${commit}^{commit}`);
  } catch (cause) {
    const advice = 'In a shallow clone, run `git fetch --unshallow`. A copy without .git cannot build it.';
    throw new Error(`git does not find commit ${commit}, from which the older version is built. ${advice}`, { cause });
  }
}

/** The folder of a checkout of `commit`, which is installed and built on first use. */
export async function builtRelease(commit: string): Promise<string> {
  const folder = join(RELEASES, commit);
  if (existsSync(commandIn(folder))) return folder;
  await requireCommit(commit);
  mkdirSync(RELEASES, { recursive: true });
  // It gets its name only when it is whole, so a build that is interrupted or races another does no harm.
  const attempt = mkdtempSync(`${folder}.`);
  try {
    await run(THIS_CHECKOUT, 'git', 'archive', `--output=${join(attempt, 'source.tar')}`, commit);
    await run(attempt, 'tar', '-xf', 'source.tar');
    await run(attempt, 'npm', 'ci', '--omit=dev', '--ignore-scripts', '--no-audit', '--prefix', attempt);
    for (const name of BUILD_TOOLS) {
      symlinkSync(join(THIS_CHECKOUT, 'node_modules', name), join(attempt, 'node_modules', name));
    }
    await run(attempt, process.execPath, 'scripts/build.mjs');
    if (!existsSync(commandIn(folder))) renameSync(attempt, folder);
  } finally {
    rmSync(attempt, { recursive: true, force: true });
  }
  return folder;
}
