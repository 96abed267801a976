// The near cache against real nodes. test/sim has its rules.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import WebSocket from 'ws';
import { type ClientOptions, ShoalClient } from '../../src/client/index.js';
import { createAuthority } from '../support/certificates.js';
import { type Cluster, eventually, startCluster } from '../support/cluster.js';
import { metricSum } from '../support/metrics.js';
import { hold, isNearHit, NEAR, readAfterWrites } from '../support/near.js';
import { THIS_CHECKOUT } from '../support/processes.js';
import { connect as connectRedis } from '../support/resp.js';

const TOKEN = 'near-secret';
const folder = mkdtempSync(join(tmpdir(), 'shoal-near-'));
const authFile = join(folder, 'auth.yaml');
const allow = (...tokens: string[]): void => {
  const rows = [
    { id: 'main', token: TOKEN, scopes: ['read', 'write', 'admin'] },
    { id: 'writer', token: 'write-only', scopes: ['write'] },
    ...tokens.map((token) => ({ id: token, token, scopes: ['read', 'write'], tenant: 'shop' })),
  ];
  writeFileSync(authFile, JSON.stringify({ tokens: rows }));
};
const env = { SHOAL_AUTH_TOKEN: TOKEN, SHOAL_AUTH_CONFIG: authFile };
const authority = await createAuthority();

let cluster: Cluster;
/** One node, with TLS and without the fast lane. */
let single: Cluster;
const urls = () => cluster.nodes.map((node) => node.apiUrl);
function connect(options: ClientOptions = {}): ShoalClient {
  const client = new ShoalClient({ urls: urls(), token: TOKEN, timeout: 60_000, attemptTimeout: 1000, ...options });
  onTestFinished(() => client.close());
  return client;
}
const pair = (options: ClientOptions = {}) => [connect({ ...options, near: NEAR }), connect(options)];
const metric = (name: string) => metricSum(cluster.running, `shoal_near_${name}`);

beforeAll(async () => {
  allow('first');
  const { certPath, keyPath } = await authority.issue({ usages: ['serverAuth'] });
  const tls = { HYPERCACHE_API_TLS_CERT: certPath, HYPERCACHE_API_TLS_KEY: keyPath };
  [cluster, single] = await Promise.all([
    startCluster({ env, resp: true }),
    startCluster({ size: 1, env: { ...env, ...tls, SHOAL_FAST_LANE: 'false' } }),
  ]);
});
afterAll(async () => {
  await Promise.all([cluster?.stop(), single?.stop()]);
  authority.remove();
  rmSync(folder, { recursive: true });
});

/** A process that holds `key`, says so, and then reads it for each line that it is sent. It never closes its client. */
async function holderOf(key: string) {
  const program = `
    import { createInterface } from 'node:readline';
    import { ShoalClient } from '${pathToFileURL(join(THIS_CHECKOUT, 'dist/src/client/index.js'))}';
    const cache = new ShoalClient(${JSON.stringify({ urls: urls(), token: TOKEN, near: NEAR })});
    while (cache.stats().nearHits === 0) await cache.get('${key}');
    const reading = setInterval(() => cache.get('${key}'), 5);
    console.log('held');
    for await (const line of createInterface(process.stdin)) console.log(await cache.get('${key}'));
    clearInterval(reading);`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', program], { stdio: ['pipe', 'pipe', 'inherit'] });
  onTestFinished(() => void child.kill('SIGKILL'));
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  await lines.next();
  return { child, nextLine: async () => (await lines.next()).value };
}

test('no read after an acknowledged write is stale, though most come from memory', async () => {
  const [reader, writer] = pair();
  const tally = await readAfterWrites(reader, writer, (trials) => trials >= 3000);
  expect(tally.stale).toBe(0);
  expect(tally.nearHits).toBeGreaterThan(tally.reads / 2);
  expect(tally.endangered).toBeGreaterThan(tally.trials / 2);
  expect(await metric('waits_total')).toBeGreaterThan(0);
});

test('every kind of change reaches the near cache before it is acknowledged', async () => {
  const [reader, writer] = pair();
  const redis = await connectRedis(cluster.nodes[1].ports.resp, { password: TOKEN });
  const put = (level: string) =>
    cluster.nodes[2].request(`/v1/cache/kind?consistency=${level}`, { method: 'PUT', body: '2' });
  const changes: [change: () => Promise<unknown>, left: number | undefined][] = [
    [() => put('one'), 2],
    [() => put('all'), 2],
    [() => writer.delete('kind'), undefined],
    [() => writer.incr('kind'), 2],
    [async () => writer.replace('kind', 2, (await writer.getEntry('kind'))?.version as number), 2],
    [() => writer.touch('kind', 1).then(() => sleep(2)), undefined],
    [() => writer.purge({ tag: 'red' }), undefined],
    [() => writer.purge({ prefix: 'ki' }), undefined],
    [() => redis.send('SET', 'kind', 2), 2],
    [() => redis.send('INCR', 'kind'), 2],
    [() => redis.send('FLUSHDB'), undefined],
    [() => Promise.all(cluster.nodes.map((node) => node.management('/clear', { method: 'POST' }))), undefined],
  ];
  for (const [change, left] of changes) {
    await writer.set('kind', 1, { tags: ['red'] });
    await hold(reader, 'kind');
    await change();
    expect(await reader.get('kind'), String(change)).toBe(left);
  }
  redis.close();
});

test('every read uses it, and no caller can change what the next one gets', async () => {
  const cache = connect({ near: NEAR });
  await cache.set('object', { list: [1] }, { ttl: 600_000, tags: ['a'] });
  const plain = await connect().getEntry('object');
  const readAll = async () => {
    const before = cache.stats().nearHits;
    const [value, entry, has, text, bytes, loaded] = await Promise.all([
      cache.get<{ list: number[] }>('object'),
      cache.getEntry('object'),
      cache.has('object'),
      cache.text.get('object'),
      cache.bytes.get('object'),
      cache.bytes.getOrLoad('object', () => Buffer.from('loaded')),
    ]);
    expect([value, has, text, `${bytes}`, `${loaded}`]).toEqual([
      { list: [1] },
      true,
      ...Array(3).fill('{"list":[1]}'),
    ]);
    expect(entry).toStrictEqual({ ...plain, ttl: expect.closeTo(plain?.ttl as number, -5) });
    value?.list.push(2);
    entry?.tags?.push('b');
    bytes?.fill(0);
    loaded.fill(0);
    return cache.stats().nearHits - before;
  };
  for (let passes = 0, allNear = 0; allNear < 2; passes++) {
    expect(passes).toBeLessThan(2000);
    if ((await readAll()) === 6) allNear++;
  }
  await expect(cache.get('object', { signal: AbortSignal.abort('no') })).rejects.toBe('no');
  void cache.set('object', 'own write');
  expect(await cache.get('object')).toBe('own write');
});

test('nor can a caller change the bytes inside a MessagePack value', async () => {
  const cache = connect({ near: NEAR });
  const make = () => ({ buffer: Buffer.of(1), floats: Float32Array.of(2), raw: Uint8Array.of(3).buffer });
  await cache.msgpack.set('packed', make());
  await eventually(async () => {
    const before = cache.stats().nearHits;
    const { buffer, floats, raw } = (await cache.msgpack.get('packed')) as ReturnType<typeof make>;
    for (const part of [buffer, floats, new Uint8Array(raw)]) part.fill(0);
    return cache.stats().nearHits > before;
  });
  expect(await cache.msgpack.get('packed')).toEqual(make());
});

test('a TTL ends on time, also with faked timers', async () => {
  const cache = connect({ near: NEAR });
  await cache.set('warm', 1);
  await hold(cache, 'warm');
  await cache.set('brief', 1, { ttl: 1500 });
  const realNowMs = performance.now.bind(performance);
  const overAtMs = realNowMs() + 1500;
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const before = cache.stats().nearHits;
  while (realNowMs() < overAtMs) await cache.get('brief');
  expect(await cache.get('brief')).toBeUndefined();
  expect(cache.stats().nearHits - before).toBeGreaterThan(100);
});

test('callers that await only hits still let the process do other work', async () => {
  const cache = connect({ near: NEAR });
  await cache.set('spin', 1);
  // Without a turn, only the end of the grant would end the loop, by a read that goes to a node.
  await eventually(async () => {
    await hold(cache, 'spin');
    let hasTurned = false;
    setTimeout(() => (hasTurned = true), 10);
    while (!hasTurned) if (!(await isNearHit(cache, 'spin'))) return false;
    return true;
  }, 20_000);
});

test('a stopped process delays one write, wakes to the new value, and ends without closing its client', async () => {
  const writer = connect();
  await writer.set('stopped', 0);
  const { child, nextLine } = await holderOf('stopped');
  child.kill('SIGSTOP');
  await writer.set('stopped', 1);
  const waits = await metric('waits_total');
  await writer.set('stopped', 2);
  expect(await metric('waits_total')).toBe(waits);
  child.stdin.write('read\n');
  child.kill('SIGCONT');
  expect(await nextLine()).toBe('2');
  child.stdin.end();
  expect(await once(child, 'exit')).toEqual([0, null]);
});

test('a withdrawn token ends the connections, the next one opens them, and close ends them', async () => {
  let token = 'first';
  const cache = connect({ near: NEAR, token: () => token });
  await Promise.all([cache.set('tenant', 'shop'), connect().set('tenant', 'default')]);
  await hold(cache, 'tenant');
  await eventually(async () => (await cache.get('tenant')) === 'shop' && (await metric('clients')) === 3);
  expect(await metric('keys')).toBe(1);
  allow('second');
  await eventually(async () => (await metric('clients')) === 0);
  await expect(cache.get('tenant')).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  token = 'second';
  await eventually(() => isNearHit(cache, 'tenant'));
  await cache.close();
  await eventually(async () => (await metric('clients')) + (await metric('bytes')) === 0);
});

test.each([undefined, 0, -1, '1mb', Infinity])('maxBytes may not be %s', (maxBytes) => {
  expect(() => new ShoalClient({ near: { maxBytes } as never })).toThrow(/near\.maxBytes must be a number/);
});

describe('the route', () => {
  const open = (token: string, protocol = 'shoal.near.1') =>
    new WebSocket(`${urls()[0]}/v1/near`, protocol, { headers: { authorization: `Bearer ${token}` } });

  test.each([
    ['unknown', 'shoal.near.1', 401],
    ['write-only', 'shoal.near.1', 403],
    [TOKEN, 'chat', 400],
  ])('refuses the token %s with the protocol %s', async (token, protocol, status) => {
    const [, response] = await once(open(token, protocol), 'unexpected-response');
    expect(response.statusCode).toBe(status);
    expect(JSON.parse(Buffer.concat(await response.toArray()).toString())).toHaveProperty('code');
  });

  test.each(['null', '{', '{"used":[1]}', '{"offer":{"0":1}}', '{"offer":[1,[["",1,"n"]]]}', 'x'.repeat(40_000)])(
    'closes on bad message %#',
    async (text) => {
      const socket = open(TOKEN).on('error', () => {});
      await once(socket, 'message');
      socket.send(text);
      await new Promise((resolve) => socket.on('close', resolve));
      expect((await cluster.nodes[0].request('/healthz')).status).toBe(200);
    },
  );

  test('leaves a request that offers another upgrade as it was', async () => {
    const headers = { connection: 'Upgrade', upgrade: 'h2c' };
    const [node] = cluster.nodes;
    expect((await node.request('/v1/cache/h2c', { method: 'PUT', body: 'v', headers })).status).toBe(200);
    expect((await node.request('/v1/near', { headers })).status).toBe(426);
  });
});

test('it works over TLS on a single node, with and without the fast lane, and does not hold up a stop', async () => {
  const [node] = single.nodes;
  const [reader, writer] = pair({ urls: `https://localhost:${node.ports.api}`, tls: { ca: authority.cert } });
  for (const isLast of [false, true]) {
    await writer.set('tls', 1);
    await hold(reader, 'tls');
    const tally = await readAfterWrites(reader, writer, (trials) => trials >= 200);
    expect(tally.stale).toBe(0);
    expect(tally.endangered).toBeGreaterThan(50);
    expect(await node.terminate()).toMatchObject({ code: 0 });
    if (!isLast) await node.restart({ SHOAL_FAST_LANE: 'true' });
  }
});

test('no read is stale while nodes are paused and killed, and the near cache comes back', async () => {
  const [reader, writer] = pair();
  let isDone = false;
  const running = readAfterWrites(reader, writer, () => isDone);
  const untilNearHits = async (): Promise<void> => {
    const before = reader.stats().nearHits;
    await eventually(() => reader.stats().nearHits > before + 500);
  };
  const holder = async () => {
    const counts = await Promise.all(cluster.nodes.map((node) => metricSum([node], 'shoal_near_keys')));
    return cluster.nodes[counts.indexOf(Math.max(...counts))];
  };
  try {
    await untilNearHits();
    const paused = await holder();
    paused.pause();
    await sleep(500);
    paused.resume();
    await untilNearHits();
    await (await holder()).restart();
    await untilNearHits();
  } finally {
    isDone = true;
  }
  expect((await running).stale).toBe(0);
});
