import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import type { TestNode } from '../../test/support/cluster.js';
import { connect, type Word } from '../../test/support/resp.js';
import { type AnySide, type Contest, contest } from '../contest.js';
import { type LoadResult, TOKEN } from '../load.js';
import { pidsOf, withBothBuilds } from '../nodes.js';
import { startRedis } from '../peers.js';
import type { Bench, Scenario } from '../scenario.js';
import { endWithUs, findProgram } from '../system.js';
import { inBatches, sampleBelow, VALUE_BYTES, valueAt } from '../traffic.js';

const CONNECTIONS = 50;
const FIRST_REQUESTS = 50_000;

type Test = 'get' | 'set';
type RowPlan = [name: string, label: string, test: Test, depth: number, ratioMin: number];

/** Reads come first, because they expect the values of `fill`. */
const ROWS: RowPlan[] = [
  ['redis-get', 'Redis GET, three nodes', 'get', 1, 0.85],
  ['redis-get-piped', 'Redis GET, 16 in a pipeline, three nodes', 'get', 16, 0.8],
  ['redis-set-piped', 'Redis SET, 16 in a pipeline, three nodes', 'set', 16, 0.25],
];

interface Server {
  name: string;
  pids: readonly number[];
  port: number;
}

/** As redis-benchmark names them. */
const keyAt = (index: number): string => `key:${String(index).padStart(12, '0')}`;

async function send({ port }: Server, ...words: Word[]): Promise<unknown> {
  const client = await connect(port, { password: TOKEN });
  return client.send(...words).finally(() => client.close());
}

/** An owner's first read of a key asks a quorum, and a short run would measure little else. */
function fill(server: Server, keyCount: number): Promise<void> {
  return inBatches(keyCount, async (indexes) => {
    assert.equal(await send(server, 'MSET', ...indexes.flatMap((index) => [keyAt(index), valueAt(index)])), '+OK');
    assert.deepEqual(await send(server, 'MGET', ...indexes.map(keyAt)), indexes.map(valueAt));
  });
}

/** It fails at the first error reply. */
async function redisBenchmark(
  { port }: Server,
  flags: readonly (string | number)[],
  requests: number,
): Promise<LoadResult> {
  const all = [
    '-h',
    '127.0.0.1',
    '-p',
    port,
    '-a',
    TOKEN,
    '-c',
    CONNECTIONS,
    '-d',
    VALUE_BYTES,
    '-n',
    requests,
    ...flags,
  ];
  const running = promisify(execFile)(findProgram('redis-benchmark', 'redis-tools'), [...all.map(String), '--csv']);
  endWithUs(running.child);
  const figures = JSON.parse(`[${(await running).stdout.trim().split('\n').at(-1)}]`).map(Number);
  return { requests, bytes: 0, seconds: requests / figures[1], p50Ms: figures[4], p99Ms: figures[6], errors: 0 };
}

function sideOf(server: Server, test: Test, depth: number, keyCount: number): AnySide {
  const flags = ['-t', test, '-P', depth, '-r', keyCount];
  let rate: number | undefined;
  return {
    ...server,
    answerBytes: 0,
    // It takes a number of requests and no time, so each run is sized by the one before.
    async load(seconds) {
      rate ??= FIRST_REQUESTS / (await redisBenchmark(server, flags, FIRST_REQUESTS)).seconds;
      const result = await redisBenchmark(server, flags, Math.ceil(rate * seconds));
      rate = result.requests / result.seconds;
      return result;
    },
    async verify() {
      const indexes = sampleBelow(keyCount);
      const values = (await send(server, 'MGET', ...indexes.map(keyAt))) as string[];
      const changed = values.filter((value, at) => value !== valueAt(indexes[at])).length;
      assert(
        values.every((value) => value?.length === VALUE_BYTES),
        'a value is missing',
      );
      assert(test === 'get' ? changed === 0 : changed > 0, `${changed} values have changed`);
      assert.match(String(await send(server, 'INFO', 'stats')), /keyspace_misses:0\r/);
    },
  };
}

const serverOf = (name: string, nodes: readonly TestNode[]): Server => ({
  name,
  pids: pidsOf(nodes),
  port: nodes[0].ports.resp,
});

async function measure(bench: Bench, nodes: readonly TestNode[], others?: readonly TestNode[]): Promise<void> {
  const keyCount = bench.entries / 10;
  const { name, pid, port } = await startRedis(['--requirepass', TOKEN]);
  const [ours, theirs] = [serverOf('shoal', nodes), { name, pids: [pid], port }];
  const otherBuild = others && serverOf('the other build', others);
  for (const server of [ours, theirs, otherBuild]) if (server) await fill(server, keyCount);
  for (const [row, label, test, depth, ratioMin] of ROWS) {
    const side = (server: Server): AnySide => sideOf(server, test, depth, keyCount);
    const sides: Contest['sides'] = async () => [side(ours), side(theirs), otherBuild && side(otherBuild)];
    await contest(bench, { name: row, label, unit: 'a second', ratioMin, nodes, sides });
  }
}

export const redis: Scenario = {
  name: 'redis',
  about: 'redis-benchmark over 100,000 keys and 50 connections to one of three nodes, beside one Redis with no copies.',
  rows: ROWS.map(([name]) => name),
  run: (bench: Bench) => withBothBuilds(bench, 3, (nodes, others) => measure(bench, nodes, others)),
};
