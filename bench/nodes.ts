// shoal as a side of a contest.
import assert from 'node:assert/strict';
import { type FullCluster, type FullClusterOptions, withFullCluster } from '../test/support/burst/full-cluster.js';
import { type Env, type TestNode, withCluster } from '../test/support/cluster.js';
import type { Side } from './contest.js';
import { ANY_KEY, rawRequest, TOKEN } from './load.js';
import { profilerEnv } from './profile.js';
import type { Bench } from './scenario.js';
import { keyAt, sampleBelow, VALUE_BYTES, valueAt } from './traffic.js';

export function withNodes(
  bench: Bench,
  size: number,
  use: (nodes: TestNode[]) => Promise<void>,
  env: Env = {},
): Promise<void> {
  const settings = { SHOAL_AUTH_TOKEN: TOKEN, SHOAL_MAX_MEMORY: '1GiB', ...profilerEnv(bench.profileFolder), ...env };
  return withCluster({ size, resp: true, env: settings, checkout: bench.checkout }, ({ nodes }) => use(nodes));
}

/** `others` are the nodes of the build that `--against` names, if any. */
export function withBothBuilds(
  bench: Bench,
  size: number,
  use: (nodes: TestNode[], others?: TestNode[]) => Promise<void>,
): Promise<void> {
  const { against } = bench;
  return withNodes(bench, size, (nodes) =>
    against ? withNodes({ ...bench, checkout: against }, size, (others) => use(nodes, others)) : use(nodes),
  );
}

export function withFullNodes<T>(
  bench: Bench,
  options: FullClusterOptions,
  use: (full: FullCluster) => Promise<T>,
): Promise<T> {
  const env = { ...profilerEnv(bench.profileFolder), ...options.env };
  return withFullCluster({ ...options, env, checkout: bench.checkout }, use);
}

export const pidsOf = (nodes: readonly TestNode[]): number[] => nodes.map(({ pid }) => pid);
export const portsOf = (nodes: readonly TestNode[]): number[] => nodes.map(({ ports }) => ports.api);

export const READ = rawRequest('GET', `/v1/cache/${ANY_KEY}`);

/** Reads of the keys that `fill` stored, through every node. */
export function reads(nodes: readonly TestNode[], keyCount: number): Side {
  return {
    name: 'shoal',
    pids: pidsOf(nodes),
    load: { ports: portsOf(nodes), requests: [READ], keyCount },
    answerBytes: VALUE_BYTES,
    async verify() {
      for (const index of sampleBelow(keyCount)) {
        const node = nodes[index % nodes.length];
        assert.equal((await node.request(`/v1/cache/${keyAt(index)}`)).text, valueAt(index));
      }
    },
  };
}

// The values of each kind of write differ from those of `fill` and of the other kind, so that a write shows.
const putValue = (key: string): string => key.replace('key', 'put').repeat(5);
export const batchValue = (key: string): string => key.replace('key', 'bat').repeat(5);

export async function verifyWrites(
  nodes: readonly TestNode[],
  keyCount: number,
  written: typeof putValue,
): Promise<void> {
  let writtenCount = 0;
  for (const index of sampleBelow(keyCount, 1000)) {
    const key = keyAt(index);
    const { text } = await nodes[index % nodes.length].request(`/v1/cache/${key}`);
    assert([valueAt(index), putValue(key), batchValue(key)].includes(text), `${key} is ${text}`);
    if (text === written(key)) writtenCount++;
  }
  assert(writtenCount > 0, 'no key has its written value');
}

export function writes(nodes: readonly TestNode[], keyCount: number): Side {
  const side = reads(nodes, keyCount);
  return {
    ...side,
    load: { ...side.load, requests: [rawRequest('PUT', `/v1/cache/${ANY_KEY}`, putValue(ANY_KEY))] },
    answerBytes: 0,
    verify: () => verifyWrites(nodes, keyCount, putValue),
  };
}
