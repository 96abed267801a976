// Programs, files and process counters of the machine. The counters need Linux.
import type { ChildProcess } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

const MICROSECONDS_PER_TICK = 10_000;
const children = new Set<ChildProcess>();
let scratch: string | undefined;

process.on('exit', () => {
  for (const child of children) child.kill('SIGKILL');
  if (scratch) rmSync(scratch, { recursive: true, force: true, maxRetries: 3 });
});

export function endWithUs(child: ChildProcess): void {
  children.add(child);
  child.once('close', () => children.delete(child));
}

export function scratchFolder(): string {
  scratch ??= mkdtempSync(join(tmpdir(), 'shoal-bench-'));
  return scratch;
}

/** The rows that need the program fail, and the others go on. */
export class MissingProgramError extends Error {}

export function findProgram(name: string, debianPackage = name): string {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin'];
  const path = folders.map((folder) => join(folder, name)).find(existsSync);
  if (path) return path;
  throw new MissingProgramError(`${name} is not installed. On Debian or Ubuntu: sudo apt-get install ${debianPackage}`);
}

const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);

/** User and system time so far, of all their threads. */
export function cpuMicroseconds(pids: readonly number[]): number {
  const ticks = pids.flatMap((pid) =>
    readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13),
  );
  return sum(ticks.map(Number)) * MICROSECONDS_PER_TICK;
}

export function residentBytes(pids: readonly number[]): number {
  return 1024 * sum(pids.map((pid) => Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1])));
}
