// Transactions, watches and scripts are atomic for each key, through any mix of nodes.
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { INLINE_VALUE_BYTES } from '../../src/kv/limits.js';
import { Engine } from '../../src/protocols/resp/lua/engine.js';
import { request } from '../support/request.js';
import { type LocalResp, type Parsed, type RespClient, startLocalResp, type Word } from '../support/resp.js';

const ROUNDS = 8;

let resp: LocalResp;

beforeAll(async () => {
  resp = await startLocalResp();
});
afterAll(() => resp.stop());
afterEach(async () => {
  await (await resp.connect()).send('FLUSHDB');
  resp.closeClients();
  expect(resp.log.error).not.toHaveBeenCalled();
});

const throughEachNode = () => Promise.all([0, 1, 2, 0, 1, 2].map((node) => resp.connect(node)));
const exec = async (client: RespClient, ...commands: Word[][]): Promise<Parsed> =>
  (await client.pipeline(['MULTI'], ...commands, ['EXEC'])).at(-1) as Parsed;

/** Each adds 1 to the fields a and b, and gives what they then are. */
const WAYS: Record<string, (client: RespClient) => Promise<Parsed>> = {
  transactions: async (client) => {
    const replies = await exec(client, ['HINCRBY', 'h', 'a', 1], ['INCR', 'other'], ['HINCRBY', 'h', 'b', 1]);
    return (replies as Parsed[]).toSpliced(1, 1);
  },
  scripts: (client) => {
    const script = `local n = redis.call('hget', KEYS[1], 'a') + 1
      redis.call('hset', KEYS[1], 'a', n)
      return {n, redis.call('hincrby', KEYS[1], 'b', 1)}`;
    return client.send('EVAL', script, 1, 'h');
  },
  watches: async (client) => {
    for (;;) {
      const [, old] = await client.pipeline(['WATCH', 'h'], ['HMGET', 'h', 'a', 'b']);
      const [a, b] = (old as string[]).map((count) => Number(count) + 1);
      if (await exec(client, ['HSET', 'h', 'a', a], ['HSET', 'h', 'b', b])) return [a, b];
    }
  },
};

describe.each([
  ['a small value', 1],
  ['a value that travels on its own', 2 * INLINE_VALUE_BYTES],
])('on %s', (_, size) => {
  test.each([...Object.keys(WAYS), 'all three'])('%s lose no update, and none is seen half done', async (way) => {
    const [reader, clients] = [await resp.connect(1), await throughEachNode()];
    await reader.send('HSET', 'h', 'a', 0, 'padding', 'x'.repeat(size), 'b', 0);
    const results: Parsed[] = [];
    const writing = clients.map(async (client, index) => {
      for (let round = 0; round < ROUNDS; round++) {
        results.push(await (WAYS[way] ?? Object.values(WAYS)[(index + round) % 3])(client));
        const [a, b] = (await exec(reader, ['HGET', 'h', 'a'], ['HGET', 'h', 'b'])) as string[];
        expect(a).toBe(b);
      }
    });
    await Promise.all(writing);
    const counts = Array.from({ length: clients.length * ROUNDS }, (_, index) => [index + 1, index + 1]);
    expect(results.sort((one, other) => one[0] - other[0])).toEqual(counts);
    expect(await reader.send('HSTRLEN', 'h', 'padding')).toBe(size);
  });

  test('one caller wins a lock, and one gets what is taken', async () => {
    const clients = await throughEachNode();
    const value = 'x'.repeat(size);
    for (let round = 0; round < 3; round++) {
      const wins = await Promise.all(clients.map((client) => client.send('SET', 'lock', value, 'NX')));
      const takes = await Promise.all(clients.map((client) => client.send('GETDEL', 'lock')));
      expect([wins.filter(Boolean), takes.filter(Boolean)]).toEqual([['+OK'], [value]]);
    }
  });
});

describe('a watch trips', () => {
  test.each([
    ['a write over HTTP', () => request(resp.url, '/v1/cache/k', { method: 'PUT', body: '1' })],
    ['a purge', () => request(resp.url, '/v1/purge', { json: { prefix: 'k' } })],
    ['a change that is undone', async () => (await resp.connect(2)).pipeline(['INCR', 'k'], ['DECR', 'k'])],
  ])('on %s', async (_, change) => {
    const client = await resp.connect(1);
    await client.pipeline(['SET', 'k', 1], ['WATCH', 'k']);
    await change();
    expect(await exec(client, ['SELECT', 1], ['SELECT', 0], ['SET', 'k', 'mine'])).toBeNull();
    expect(await client.send('GET', 'k')).not.toBe('mine');
  });

  test.each([[['GET', 'k']], [['MGET', 'a', 'k']], [['EVAL', 'return redis.call("get", "k")', 0]]])(
    'if %j saw a value that came and went',
    async (read) => {
      const [client, other] = await throughEachNode();
      await client.send('WATCH', 'k');
      await other.send('SET', 'k', 1);
      expect(String(await client.send(...read))).toContain('1');
      await other.send('DEL', 'k');
      expect(await exec(client, ['SET', 'k', 2])).toBeNull();
    },
  );
});

const SET_BOTH = 'redis.call("set", "a", "new") pcall(redis.call, "set", "b", "new")';
const watched = (...commands: Word[][]): Word[][] => [
  ['WATCH', 'a'],
  ['MULTI'],
  ['SET', 'a', 'new'],
  ...commands,
  ['EXEC'],
];

test.each<[string, Word[][]]>([
  ['MSETNX', [['MSETNX', 'b', 1, 'c', 1]]],
  ['a script that declares two', [['EVAL', SET_BOTH, 2, 'a', 'b']]],
  ['a script that declares one', [['EVAL', SET_BOTH, 1, 'a']]],
  ['a script that declares none', [['EVAL', SET_BOTH, 0]]],
  ['a watch of two', [['WATCH', 'a', 'b'], ...watched()]],
  ['a second watch', [['WATCH', 'b'], ...watched()]],
  ['a watched transaction', watched(['SET', 'b', 'new'])],
  ['a watched transaction in two databases', watched(['SELECT', 1], ['SET', 'a', 'new'])],
  ['a watched flush', watched(['FLUSHDB'])],
])('several keys in %s are refused with the reason, and nothing changes', async (_, commands) => {
  const client = await resp.connect();
  await client.send('SET', 'a', 'old');
  expect(await client.pipeline(...commands)).toContainEqual(expect.stringMatching(/^-.*keys live on different nodes/));
  expect(await client.pipeline(['KEYS', '*'], ['GET', 'a'])).toEqual([['a'], 'old']);
});

test('endless scripts change nothing, and leave the node half of its time', async () => {
  const clients = await Promise.all([0, 0, 0].map((node) => resp.connect(node)));
  const runs: { startMs: number; ms: number }[] = [];
  const { run } = Engine.prototype;
  const spy = vi.spyOn(Engine.prototype, 'run').mockImplementation(function (this: Engine, invocation) {
    const startMs = performance.now();
    const outcome = run.call(this, invocation);
    // What takes longer than this is a pause of the process, and is not charged.
    runs.push({ startMs, ms: Math.min(performance.now() - startMs, 100) });
    return outcome;
  });
  onTestFinished(() => spy.mockRestore());
  const endless = (key: number): Word[] => ['EVAL', 'redis.call("set", KEYS[1], 1) while true do end', 1, key];
  const undeclared = ['EVAL', 'while true do end', 0];
  const replies = await Promise.all(
    clients.map((client, key) => client.pipeline(endless(key), endless(9), undeclared)),
  );
  expect(replies.flat()).toEqual(Array(9).fill(expect.stringMatching(/^-ERR .*50 ms/)));
  expect(await clients[0].send('DBSIZE')).toBe(0);
  // A slow machine only widens the gaps. The first 25 ms need none.
  const busyMs = runs.slice(0, -1).reduce((sum, { ms }) => sum + ms, 0);
  expect(busyMs - 25).toBeLessThanOrEqual((runs[runs.length - 1].startMs - runs[0].startMs) / 2 + 1);
});

test('a transaction cannot hold the node with many scripts, or many commands on a large value', async () => {
  const client = await resp.connect(2);
  await client.send('SETRANGE', 'k', 2 ** 20 - 1, 'x');
  const heavy = await exec(client, ['SET', 'other', 1], ['APPEND', 'k', 'x'], ...Array(1024).fill(['STRLEN', 'k']));
  expect(heavy).toEqual(['+OK', ...Array(1025).fill(expect.stringContaining('too many commands on one large value'))]);
  expect(await client.send('STRLEN', 'k')).toBe(2 ** 20);
  // On a busy machine the scripts would get less than their share anyway. So time passes only while this process runs.
  const [startMs, startCpu] = [performance.now(), process.cpuUsage()];
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => {
    const { user, system } = process.cpuUsage(startCpu);
    return startMs + (user + system) / 1000;
  });
  onTestFinished(() => clock.mockRestore());
  const slow = (await exec(client, ...Array(40).fill(['EVAL', 'while true do end', 1, 'a']))) as string[];
  expect(slow.filter((reply) => reply.includes('this one was not run')).length).toBeGreaterThan(0);
});

test("large transfers make room for a script's heap, and one of any size still passes", async () => {
  const own = await startLocalResp({ size: 1 });
  onTestFinished(() => own.stop());
  const [{ largeReplies }] = own.admissions;
  const fitsBesideAnother = (bytes: number) => {
    largeReplies.forceTake(1);
    const fits = largeReplies.tryTake(bytes);
    largeReplies.release(fits ? bytes + 1 : 1);
    return fits;
  };
  const client = await own.connect();
  expect(fitsBesideAnother(largeReplies.capacity - 2 ** 20)).toBe(true);
  await client.send('EVAL', 'return #ARGV[1]', 0, Buffer.alloc(2 ** 21));
  expect(fitsBesideAnother(largeReplies.capacity - 2 ** 20)).toBe(false);
  expect(fitsBesideAnother(largeReplies.capacity / 2 - 1)).toBe(true);
  expect(largeReplies.tryTake(2 * largeReplies.capacity)).toBe(true);
  largeReplies.release(2 * largeReplies.capacity);
});
