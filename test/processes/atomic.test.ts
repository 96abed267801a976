import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, eventually, startCluster } from '../support/cluster.js';
import { findDisorder, type Operation } from '../support/linearizable.js';
import { expectDescribed } from '../support/openapi.js';

let cluster: Cluster;

beforeAll(async () => {
  cluster = await startCluster({ size: 4, nodeEnv: (index) => ({ SHOAL_FAST_LANE: String(index < 3) }) });
});
afterAll(() => cluster?.stop());

describe('counters', () => {
  let turn = 0;
  /** Each call goes to the next node. */
  async function call(method: string, path: string, headers = {}) {
    const answer = await cluster.nodes[turn++ % 4].request(path, { method, headers });
    expectDescribed(method, path, answer);
    return answer;
  }

  test('1,000 racing increments give 1 to 1,000', async () => {
    const callers = Array.from({ length: 50 }, async () => {
      const mine = [];
      while (mine.length < 20) mine.push((await call('POST', '/v1/incr/count')).json.value);
      return mine;
    });
    const values = await Promise.all(callers);
    expect(values.flat().sort((a, b) => a - b)).toEqual(Array.from({ length: 1000 }, (_, index) => index + 1));
    const last = await call('POST', '/v1/incr/count?by=-1001&ttl=1h');
    const found = await call('GET', '/v1/cache/count');
    expect([last.json, found.text, found.headers.etag]).toEqual([{ key: 'count', value: -1 }, '-1', last.headers.etag]);
    expect((await call('GET', '/v1/cache/count', { accept: 'application/json' })).json.ttl_ms).toBeUndefined();
    await eventually(async () => {
      const { version, copies } = (await cluster.nodes[0].management('/console/api/copies?key=count')).json;
      expect(copies.filter((copy) => copy.version === version).length).toBeGreaterThanOrEqual(2);
    }, 5000);
  });
});

test('writes, swaps and increments keep one order while an owner is paused and another is killed', async () => {
  const path = '/v1/cache/ordered';
  const { owners } = (await cluster.nodes[0].request('/v1/owners/ordered')).json;
  const [paused, killed] = owners.map((id) => cluster.nodes.find((node) => node.id === id));
  const operations: Operation[] = [];
  let isOver = false;

  async function act(node, kind: Operation['kind']) {
    const seen = kind === 'swap' ? await node.request(path) : undefined;
    if (seen && seen.status !== 200) return;
    // No sum of some amounts is another amount, but by a chance too small to meet.
    const amount = 1 + Math.floor(Math.random() * 2 ** 42);
    const expected = seen && Number(seen.text);
    const operation: Operation = {
      kind,
      amount,
      expected,
      outcome: 'unknown',
      startedAt: performance.now(),
      endedAt: 0,
    };
    operations.push(operation);
    const { status, json } = await (kind === 'increment'
      ? node.request(`/v1/incr/ordered?by=${amount}`, { method: 'POST' })
      : node.request(path, { method: 'PUT', body: `${amount}`, headers: { 'if-match': seen?.headers.etag } }));
    operation.endedAt = performance.now();
    if (status === 200) Object.assign(operation, { outcome: 'done', result: json.value });
    else if (kind !== 'write' && json.outcome !== 'unknown') operation.outcome = 'refused';
  }

  const KINDS = ['write', 'increment', 'swap', 'increment', 'swap', 'increment', 'swap'] as const;
  const callers = Array.from({ length: 8 }, async (_, index) => {
    const node = cluster.nodes[index % 4];
    for (let step = index; !isOver && node.running; step++) await act(node, KINDS[step % 7]).catch(() => sleep(100));
  });
  const done = () => operations.filter(({ outcome }) => outcome === 'done');
  const progress = (target = done().length + 100) => eventually(() => done().length >= target);
  try {
    await progress();
    paused.pause();
    await Promise.all([progress(), sleep(1000)]);
    paused.resume();
    await progress();
    await cluster.waitReady();
    await killed.kill();
    await progress();
  } finally {
    isOver = true;
    await Promise.all(callers);
  }
  expect(new Set(done().map(({ kind }) => kind)).size).toBe(3);
  expect(findDisorder(operations)).toBeUndefined();
});
