import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, eventually, type RequestOptions } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { metricSum } from '../support/metrics.js';
import { expectDescribed } from '../support/openapi.js';

const MAX = Number.MAX_SAFE_INTEGER;
let cluster: Cluster;
let turn = 0;

/** Each call goes to the next node. The last has no fast lane, so both ways in are used. */
async function call(method: string, path: string, options: RequestOptions = {}, node = turn++) {
  const answer = await cluster.nodes[node % cluster.nodes.length].request(path, { method, ...options });
  expectDescribed(method, path, answer);
  return answer;
}

const get = (key, headers = {}) => call('GET', `/v1/cache/${key}`, { headers });
const put = (key, body, headers = {}) => call('PUT', `/v1/cache/${key}`, { body, headers });
const remove = (key, headers = {}) => call('DELETE', `/v1/cache/${key}`, { headers });
const post = (path, headers = {}) => call('POST', `/v1/${path}`, { headers });
const purge = (json) => call('POST', '/v1/purge', { json });
const listed = async (prefix) => (await call('GET', `/v1/cache/keys?q=${prefix}`)).json.keys;
const ttlOf = async (key) => (await get(key, { accept: 'application/json' })).json.ttl_ms;
const holding = (answer) => ({ 'x-cache-lease': answer.json.lease });
const race = (count, act) => Promise.all(Array.from({ length: count }, (_, index) => act(index)));
const statusesOf = (answers) => answers.map(({ status }) => status).sort();
const oneOf = (count, status, others) => [status, ...Array(count - 1).fill(others)].sort();

async function copiesOf(key: string) {
  return (await cluster.nodes[0].management(`/console/api/copies?key=${key}`)).json;
}

/** Sends a request for a lease that is held, and waits until it is in line: its node has then tried more than once. */
async function queued<T>(node: number, ask: () => T): Promise<{ asked: T }> {
  const tries = () => metricSum([cluster.nodes[node]], 'shoal_writes_attempted_total');
  const before = await tries();
  const asked = ask();
  await eventually(async () => (await tries()) >= before + 3, 10_000);
  return { asked };
}

beforeAll(async () => {
  cluster = await startEmbedded({ size: 4, nodeEnv: (index) => ({ SHOAL_FAST_LANE: String(index < 3) }) });
});
afterAll(() => cluster?.stop());

describe('conditional requests', () => {
  test('of 30 callers that race to create, replace or delete, one wins', async () => {
    let headers: object = { 'if-none-match': '*' };
    for (let round = 0; round < 2; round++) {
      const answers = await race(30, (index) => put('raced', `${index}`, headers));
      expect(statusesOf(answers)).toEqual(oneOf(30, 200, 412));
      const winner = answers.findIndex(({ status }) => status === 200);
      const found = await get('raced');
      expect([found.text, found.headers.etag]).toEqual([`${winner}`, answers[winner].headers.etag]);
      headers = { 'if-match': found.headers.etag };
    }
    expect(statusesOf(await race(30, () => remove('raced', headers)))).toEqual(oneOf(30, 200, 412));
    expect((await put('raced', '', { 'if-match': '*' })).json.code).toBe('PRECONDITION_FAILED');
  });

  test('a plain write is never overwritten by a swap that expected the value before it', async () => {
    await race(8, async (key) => {
      const { etag } = (await put(`mixed${key}`, 'first')).headers;
      const answers = await race(8, (index) =>
        index === key ? put(`mixed${key}`, 'plain') : put(`mixed${key}`, 'swapped', { 'if-match': etag }),
      );
      expect(answers.filter(({ status }) => status === 200).length).toBeLessThanOrEqual(2);
      const found = await get(`mixed${key}`);
      expect([found.text, found.headers.etag]).toEqual(['plain', answers[key].headers.etag]);
    });
  });

  test('an expired key is absent', async () => {
    const { etag } = (await put('brief?ttl=50ms', 'old')).headers;
    await eventually(async () => (await get('brief')).status === 404);
    expect((await put('brief', 'new', { 'if-match': etag })).status).toBe(412);
    expect((await put('brief', 'new', { 'if-none-match': '*' })).status).toBe(200);
  });

  test.each([5, 200_000])('reads of %i bytes follow RFC 9110', async (size) => {
    const { etag } = (await put('read', Buffer.alloc(size))).headers;
    for (const [headers, status] of [
      [{ 'if-none-match': etag }, 304],
      [{ 'if-none-match': `"a,b" ,, W/${etag}` }, 304],
      [{ 'if-none-match': '*' }, 304],
      [{ 'if-none-match': `"0${etag.slice(1)}` }, 200],
      [{ 'if-match': `"1", ${etag}` }, 200],
      [{ 'if-match': `W/${etag}` }, 412],
      [{ 'if-match': '"1"', 'if-none-match': etag }, 412],
    ]) {
      for (const method of ['GET', 'HEAD']) {
        for (const answer of await race(4, () => call(method, '/v1/cache/read', { headers }))) {
          expect([answer.status, answer.headers.etag]).toEqual([status, status === 412 ? undefined : etag]);
          if (status !== 412) expect(answer.body.length).toBe(status === 200 && method === 'GET' ? size : 0);
        }
      }
    }
    expect((await get('nothing', { 'if-match': '*' })).status).toBe(404);
    expect((await remove('read', { 'if-none-match': `W/${etag}` })).status).toBe(412);
  });
});

describe('counters', () => {
  test('the first increment sets the deadline', async () => {
    await post('incr/window?ttl=10m');
    await post('incr/window?ttl=10h');
    expect(await ttlOf('window')).toBeLessThanOrEqual(600_000);
  });

  test.each([
    ['1.5', 1, /not an integer/],
    [`${MAX}`, 1, /overflow/],
    ['-1', -MAX, /overflow/],
  ])('"%s" plus %i is refused, and stays', async (text, by, message) => {
    const { etag } = (await put('refused', text)).headers;
    expect((await post(`incr/refused?by=${by}`)).json).toEqual({
      code: 'BAD_REQUEST',
      error: expect.stringMatching(message),
    });
    expect(await get('refused')).toMatchObject({ text, headers: { etag } });
  });
});

test('a touch changes only the deadline', async () => {
  expect((await post('touch/touched?ttl=1h')).status).toBe(404);
  const { etag } = (await put('touched?ttl=1m', 'kept', { 'x-cache-tags': 'touched' })).headers;
  expect((await post('touch/touched?ttl=1h')).json).toEqual({ key: 'touched', touched: true, ttl_ms: 3_600_000 });
  expect(await ttlOf('touched')).toBeGreaterThan(60_000);
  expect((await post('touch/touched?ttl=0')).headers.etag).toBe(etag);
  expect(await ttlOf('touched')).toBeUndefined();
  expect(await get('touched')).toMatchObject({ text: 'kept', headers: { etag } });
  await purge({ tag: 'touched' });
  expect((await get('touched')).status).toBe(404);
});

describe('refill leases', () => {
  test.each([6, 200_000])('30 callers of a cold key make one load of %i bytes', async (size) => {
    const [key, value] = [`cold${size}`, 'v'.repeat(size)];
    const answers = await race(30, async () => {
      const answer = await post(`lease/${key}?wait=30s&ttl=60s`);
      if (answer.status !== 201) return answer;
      await sleep(100);
      expect((await put(key, value, holding(answer))).status).toBe(200);
      return answer;
    });
    expect(statusesOf(answers)).toEqual(oneOf(30, 201, 200));
    expect(answers.filter(({ text }) => text === value)).toHaveLength(29);
  });

  test('a held key is 409 for others, and absent to reads, listings and the console', async () => {
    expect((await post('lease/held')).json.ttl_ms).toBe(10_000);
    expect(statusesOf([await post('lease/held'), await post('lease/held?wait=50ms'), await get('held')])).toEqual([
      404, 409, 409,
    ]);
    expect(await listed('held')).toEqual([]);
    expect((await copiesOf('held')).copies.map(({ holds }) => holds)).not.toContain('value');
    expect((await put('held', '', { 'x-cache-lease': 'another' })).status).toBe(412);
  });

  test.each([
    ['a write', (key) => put(key, 'newer'), 200],
    ['a delete', (key) => remove(key), 404],
    ['a purge by prefix', (prefix) => purge({ prefix }), 404],
    ['a purge by tag', () => purge({ tag: 'loaded' }), 404],
  ])('%s keeps a slow loader from storing old data', async (_name, event, status) => {
    const key = `slow${turn}`;
    const lease = await post(`lease/${key}?ttl=60s`);
    await event(key);
    expect((await put(key, 'old', { ...holding(lease), 'x-cache-tags': 'loaded' })).status).toBe(412);
    expect(await get(key)).toMatchObject({ status, text: expect.not.stringMatching(/^old/) });
  });

  test('a waiter takes over a lease that runs out, and one that is given up', async () => {
    const dead = await post('lease/passed?ttl=200ms');
    const second = await post('lease/passed?wait=30s&ttl=60s');
    expect((await put('passed', 'late', holding(dead))).status).toBe(412);
    const { asked: third } = await queued(1, () => call('POST', '/v1/lease/passed?wait=30s', {}, 1));
    expect((await remove('passed', holding(second))).status).toBe(200);
    expect(statusesOf([dead, second, await third])).toEqual([201, 201, 201]);
  });

  test.each([0, 3])('a waiter on node %i that has left is not given the lease', async (node) => {
    const key = `left${node}`;
    const lease = await post(`lease/${key}?ttl=60s`);
    const socket = connect(cluster.nodes[node].ports.api, '127.0.0.1');
    await queued(node, () =>
      socket.write(`POST /v1/lease/${key}?wait=60s&ttl=60s HTTP/1.1\r\nHost: localhost\r\n\r\n`),
    );
    expect(socket.bytesRead).toBe(0);
    socket.destroy();
    const behind = call('POST', `/v1/lease/${key}?wait=20s`, {}, node);
    expect((await remove(key, holding(lease))).status).toBe(200);
    expect((await behind).status).toBe(201);
  });
});

test('a purge takes the earlier keys that match, and no others', async () => {
  const tags = { 'p:a:1': undefined, 'p:a:2': 'x', 'p:b:1': 'x , caf%C3%A9', 'p:b:2': 'caf' };
  for (const [key, header] of Object.entries(tags)) await put(key, key, { 'x-cache-tags': header });
  await post('incr/p:c', { 'x-cache-tags': 'caf%C3%A9' });
  expect((await purge({ prefix: 'p:a' })).json.purged).toBe(true);
  expect(await listed('p:')).toEqual(['p:b:1', 'p:b:2', 'p:c']);
  await purge({ tag: 'café' });
  for (const key of ['p:a:1', 'p:a:2', 'p:b:1', 'p:c']) {
    expect(statusesOf(await race(4, () => get(key)))).toEqual([404, 404, 404, 404]);
  }
  await put('p:a:1', 'later', { 'x-cache-tags': 'caf%C3%A9' });
  expect([await listed('p:'), (await get('p:a:1')).text]).toEqual([['p:a:1', 'p:b:2'], 'later']);
});

test('bad input is 400 with its cause, and changes nothing', async () => {
  const cases = [
    [put('bad', '', { 'if-match': '123' }), 'If-Match'],
    [put('bad', '', { 'if-none-match': '' }), 'If-None-Match'],
    [put('bad?consistency=one', '', { 'if-none-match': '*' }), 'consistency'],
    [put('bad', '', { 'x-cache-tags': 'a%2Cb' }), 'comma'],
    [put('bad', '', { 'x-cache-tags': '%EF%BB%BFa' }), 'byte-order mark'],
    [put('bad', '', { 'x-cache-tags': 'a'.repeat(129) }), '128'],
    [put('bad', '', { 'x-cache-tags': [...Array(33).keys()].join() }), '32'],
    [put('bad', '', { 'x-cache-tags': 'café' }), 'ASCII'],
    ...['incr/bad', 'touch/bad', 'lease/bad', 'purge'].map((path) => [post(`${path}?consistency=one`), 'consistency']),
    ...['1.5', 'x', MAX + 1].map((by) => [post(`incr/bad?by=${by}`), 'by must']),
    ...['touch/bad', 'lease/bad?ttl=0', 'lease/bad?ttl=61s'].map((path) => [post(path), 'ttl']),
    ...['61s', '-1s', 'soon'].map((wait) => [post(`lease/bad?wait=${wait}`), 'wait']),
    ...[{}, null, { prefix: 'a', tag: 'b' }].map((body) => [purge(body), 'exactly one']),
    ...['', 7, '\ud800'].map((prefix) => [purge({ prefix }), 'prefix']),
    [purge({ tag: '' }), 'tag'],
    [post('incr/'), 'empty'],
  ];
  for (const [answer, cause] of cases) {
    expect((await answer).json).toEqual({ code: 'BAD_REQUEST', error: expect.stringContaining(cause) });
  }
  expect((await post('lease/bad')).status).toBe(201);
});

test('the metrics count each operation', async () => {
  const pages = await Promise.all(cluster.nodes.map((node) => node.management('/metrics')));
  for (const name of ['incr', 'touch', 'lease', 'purge']) {
    expect(pages.map(({ text }) => text).join('')).toMatch(new RegExp(`_count\\{operation="${name}"\\} [1-9]`));
  }
});
