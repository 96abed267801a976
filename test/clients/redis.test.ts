// The Redis clients and stores of Node, unchanged. Each test writes through one node and reads through another.
import KeyvRedis from '@keyv/redis';
import { RedisStore as SessionStore } from 'connect-redis';
import { Redis } from 'ioredis';
import Keyv from 'keyv';
import { RedisStore as LimitStore } from 'rate-limit-redis';
import { createClient, WatchError } from 'redis';
import Redlock from 'redlock';
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { policyOfToken } from '../../src/auth/policy.js';
import { type LocalResp, startLocalResp } from '../support/resp.js';

const PASSWORD = 'secret';

let resp: LocalResp;

beforeAll(async () => {
  resp = await startLocalResp();
  resp.auth.policy = policyOfToken(PASSWORD, false);
});
afterAll(() => resp.stop());
afterEach(async () => {
  await (await resp.connect(0, PASSWORD)).send('FLUSHDB');
  resp.closeClients();
  expect(resp.log.error).not.toHaveBeenCalled();
});

const urlOf = (node: number): string => `redis://:${PASSWORD}@127.0.0.1:${resp.ports[node % 3]}`;

async function nodeRedis(node: number, RESP: 2 | 3 = 3) {
  const client = await createClient({ url: urlOf(node), RESP }).connect();
  onTestFinished(() => client.close());
  return client;
}

function ioredis(node: number): Redis {
  const client = new Redis(urlOf(node));
  onTestFinished(async () => void (await client.quit()));
  return client;
}

describe.each([0, 1, 2])('from node %i', (node) => {
  test.each([2, 3] as const)('node-redis in RESP%i', async (protocol) => {
    const [one, other] = [await nodeRedis(node, protocol), await nodeRedis(node + 1, protocol)];
    expect(await one.set('a', 'one', { expiration: { type: 'EX', value: 600 } })).toBe('OK');
    expect(await other.set('a', 'two', { condition: 'NX' })).toBeNull();
    expect(await other.mGet(['a', 'none'])).toEqual(['one', null]);
    expect(await other.ttl('a')).toBeGreaterThan(500);
    expect(await one.multi().incr('n').expire('n', 600).hSet('h', { f: 'x' }).exec()).toEqual([1, 1, 1]);
    expect({ ...(await other.hGetAll('h')) }).toEqual({ f: 'x' });
    expect(await other.clientInfo()).toMatchObject({ db: 0, resp: protocol, user: 'default' });
    await one.watch('n');
    expect(await other.del(['a', 'n'])).toBe(2);
    await expect(one.multi().incr('n').exec()).rejects.toThrow(WatchError);
  });

  test('ioredis', async () => {
    const [one, other] = [ioredis(node), ioredis(node + 1)];
    const bytes = Buffer.of(0, 0xff);
    expect(await one.set(bytes, bytes, 'EX', 600)).toBe('OK');
    expect(await other.mgetBuffer(bytes, 'none')).toEqual([bytes, null]);
    expect((await one.multi().incr('n').pexpire('n', 600_000).exec())?.flat()).toEqual([null, 1, null, 1]);
    expect(await other.scanStream({ match: 'n*' }).toArray()).toEqual([['n']]);
  });

  test('Keyv', async () => {
    const [one, other] = [node, node + 1].map((at) => {
      const keyv = new Keyv(new KeyvRedis(urlOf(at), { throwOnErrors: true }), { namespace: 'app' });
      onTestFinished(() => keyv.disconnect());
      return keyv;
    });
    await one.set('a', { x: 1 }, 600_000);
    await one.setMany(['b', 'c'].map((key) => ({ key, value: key })));
    expect(await other.getMany(['a', 'b', 'none'])).toEqual([{ x: 1 }, 'b', undefined]);
    expect(await other.hasMany(['b', 'none'])).toEqual([true, false]);
    await one.deleteMany(['a', 'b']);
    const left: unknown[] = [];
    for await (const [, value] of other.iterator(undefined)) left.push(value);
    expect(left).toEqual(['c']);
    await one.clear();
    expect(await other.get('c')).toBeUndefined();
  });

  test('connect-redis', async () => {
    const one = new SessionStore({ client: await nodeRedis(node) });
    const other = new SessionStore({ client: await nodeRedis(node + 1) });
    const session = { cookie: { expires: new Date(Date.now() + 600_000).toISOString() }, user: 'ada' };
    for (const id of ['a', 'b']) await one.set(id, session);
    await other.touch('a', session);
    expect(await other.get('a')).toEqual(session);
    expect(await other.all()).toHaveLength(2);
    await one.destroy('a');
    expect(await other.length()).toBe(1);
    await one.clear();
    expect(await other.get('b')).toBeFalsy();
  });

  test('rate-limit-redis', async () => {
    const clients = [await nodeRedis(node), await nodeRedis(node + 1)];
    const stores = clients.map((client) => new LimitStore({ sendCommand: (...words) => client.sendCommand(words) }));
    for (const store of stores) await store.init({ windowMs: 600_000 });
    const hits = await Promise.all([...stores, ...stores].map((store) => store.increment('ip')));
    expect(hits.map(({ totalHits }) => totalHits).sort()).toEqual([1, 2, 3, 4]);
    await stores[0].decrement('ip');
    const { totalHits, resetTime } = await stores[1].get('ip');
    expect([totalHits, resetTime > Date.now() + 500_000]).toEqual([3, true]);
    await stores[0].resetKey('ip');
    expect((await stores[1].increment('ip')).totalHits).toBe(1);
  });

  test('redlock, on one resource', async () => {
    const [one, other] = [node, node + 1].map((at) => new Redlock([ioredis(at)], { retryCount: 0 }));
    const errors: string[] = [];
    other.on('error', ({ message }) => errors.push(message));
    const lock = await one.acquire(['a'], 600_000);
    await expect(other.acquire(['a'], 600_000)).rejects.toThrow();
    await (await lock.extend(600_000)).release();
    await (await other.acquire(['a'], 600_000)).release();
    await expect(other.acquire(['a', 'b'], 600_000)).rejects.toThrow();
    expect(errors.at(-1)).toContain('a script may touch only one key');
  });
});
