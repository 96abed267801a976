import { mkdirSync, renameSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type Env, eventually, type TestNode } from '../test/support/cluster.js';

export function profilerEnv(folder: string | undefined): Env {
  if (folder === undefined) return {};
  const preload = `--import ${pathToFileURL('bench/profiler.mjs')}`;
  return { NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} ${preload}`, BENCH_PROFILE_FOLDER: resolve(folder) };
}

async function toggle(nodes: readonly TestNode[], confirmation: string): Promise<void> {
  for (const node of nodes) node.process.signal('SIGUSR2');
  await eventually(() => nodes.every((node) => node.process.stdout.endsWith(`${confirmation}\n`)));
}

/** Runs `work`, and leaves FOLDER/NAME.NODE.cpuprofile for each node. */
export async function profile(
  folder: string,
  name: string,
  nodes: readonly TestNode[],
  work: () => Promise<unknown>,
): Promise<void> {
  mkdirSync(folder, { recursive: true });
  await toggle(nodes, 'profile started');
  await work();
  await toggle(nodes, 'profile written');
  for (const { id, pid } of nodes) {
    renameSync(join(folder, `${pid}.cpuprofile`), join(folder, `${name}.${id}.cpuprofile`));
  }
}
