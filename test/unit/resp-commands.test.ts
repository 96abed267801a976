// What Redis cannot be the oracle for: HTTP, tenants, scopes, shoal's own commands and its limits.
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { bearerHeaderOf } from '../../src/auth/identity.js';
import { policyOfToken } from '../../src/auth/policy.js';
import { COMMANDS } from '../../src/protocols/resp/commands/table.js';
import { SCRIPT_BYTES_MAX } from '../../src/protocols/resp/scripts.js';
import { eventually } from '../support/cluster.js';
import { type RequestOptions, request } from '../support/request.js';
import { type LocalResp, type RespClient, startLocalResp, type Word } from '../support/resp.js';

const VALUE_BYTES_MAX = 100_000;
const SCOPES = { none: [], read: ['read'], write: ['write'], both: ['read', 'write'] } as const;

let resp: LocalResp;
let tenantCount = 0;
/** Each test has its own. */
let tenant: string;
let client: RespClient;

const words = (line: string): string[] => line.split(' ');
const lines = (on: RespClient, ...commands: (string | Word[])[]) =>
  on.pipeline(...commands.map((command) => (typeof command === 'string' ? words(command) : command)));
const run = (...commands: (string | Word[])[]) => lines(client, ...commands);
const http = (method: string, path: string, options: RequestOptions = {}) =>
  request(resp.url, path, { method, ...options, headers: { authorization: tenant, ...options.headers } });
const error = (pattern: RegExp) => expect.stringMatching(pattern);

beforeAll(async () => {
  resp = await startLocalResp({ valueBytesMax: VALUE_BYTES_MAX });
});
afterAll(() => resp.stop());
beforeEach(async () => {
  tenant = `t${++tenantCount}`;
  const callers = Object.entries(SCOPES).map(([id, scopes]) => ({ id, scopes, tenant, teams: undefined }));
  // Its name starts with the other's.
  callers.push({ id: 'neighbour', scopes: SCOPES.both, tenant: `${tenant}x`, teams: undefined });
  const tokens = new Map(callers.map((caller) => [bearerHeaderOf(caller.id), caller]));
  resp.auth.policy = { ...policyOfToken(undefined, false), tokens };
  client = await resp.connect(1, 'both');
});
afterEach(() => {
  resp.closeClients();
  expect(resp.log.error).not.toHaveBeenCalled();
});

describe('a key is the same in HTTP', () => {
  test('with its TTL and tags, which an edit keeps and a SET drops', async () => {
    await http('PUT', '/v1/cache/a?ttl=100s', { body: 'one', headers: { 'x-cache-tags': 'red' } });
    const replies = await run('APPEND a !', 'GET a', 'TTL a', 'SHOAL.TAG a blue red', 'SHOAL.TAG a');
    expect(replies).toEqual([4, 'one!', expect.closeTo(100, -1.5), 1, ['red', 'blue']]);
    const edited = await http('GET', '/v1/cache/a', { headers: { accept: 'application/json' } });
    expect(edited.json).toMatchObject({ tags: ['red', 'blue'], ttl_ms: expect.closeTo(100_000, -4.5) });
    expect(await run('SET a two', 'TTL a', 'SHOAL.TAG a')).toEqual(['+OK', -1, []]);
    expect((await http('GET', '/v1/cache/a')).text).toBe('two');
    await http('DELETE', '/v1/cache/a');
    expect(await run('EXISTS a', 'SHOAL.TAG a', 'SHOAL.TAG a red')).toEqual([0, null, 0]);
  });

  test('and ends in both when its TTL does', async () => {
    await run('SET a 1 PX 30', 'HSET h f 1', 'PEXPIRE h 30', 'SET kept 1 PX 5000', 'PERSIST kept');
    await eventually(async () => expect(await run('EXISTS a h', 'KEYS *')).toEqual([0, ['kept']]));
    expect((await http('GET', '/v1/cache/h')).status).toBe(404);
  });

  test('as a counter, which only Redis may take beyond 53 bits', async () => {
    await run('INCRBY n 9007199254740990');
    expect((await http('POST', '/v1/incr/n')).text).toContain('9007199254740991');
    expect(await run('INCRBY n 2')).toEqual([2n ** 53n + 1n]);
    expect((await http('POST', '/v1/incr/n')).status).toBe(400);
    expect((await http('GET', '/v1/cache/n')).text).toBe('9007199254740993');
  });

  test('as a hash, which is JSON there', async () => {
    await run(['HSET', 'h', 'name', 'Ada', 'photo', Buffer.of(0xff)]);
    const { json, headers } = await http('GET', '/v1/cache/h');
    expect([json, headers['x-cache-type']]).toEqual([{ name: 'Ada', photo: { base64: '/w==' } }, 'hash']);
    await http('PUT', '/v1/cache/copy', { json, headers: { 'x-cache-type': 'hash' } });
    await http('PUT', '/v1/cache/h', { json });
    const fields = ['name', 'Ada', 'photo', '\xff'];
    expect(await run('HGETALL copy', 'SHOAL.TAG copy', 'TYPE h')).toEqual([fields, [], '+string']);
  });

  test.each(['', ' ', 'a/b?c', 'a\0b', '\xc3\xa9', 'a\xff'])('whatever its bytes, such as %j', async (text) => {
    const key = Buffer.from(text, 'latin1');
    await run(['SET', key, 'one']);
    const [{ key: name }] = (await http('GET', '/v1/scan')).json.entries;
    expect((await http('PUT', `/v1/cache/${encodeURIComponent(name)}`, { body: 'two' })).status).toBe(200);
    expect(await run(['GET', key], 'KEYS *', 'RANDOMKEY')).toEqual(['two', [text], text]);
  });
});

test("databases are apart, and a flush empties only the caller's own", async () => {
  const neighbour = await resp.connect(2, 'neighbour');
  const inEach = (on: RespClient, command: (database: number) => string) =>
    lines(on, ...[0, 1, 15].flatMap((database) => [`SELECT ${database}`, command(database)]));
  const values = async (on: RespClient) => (await inEach(on, () => 'GET k')).filter((reply) => reply !== '+OK');
  for (const on of [client, neighbour]) await inEach(on, (database) => `SET k in-${database}`);
  expect((await http('GET', '/v1/cache/k')).text).toBe('in-0');
  await run('SELECT 1', 'FLUSHDB');
  expect(await values(client)).toEqual(['in-0', null, 'in-15']);
  await run('SELECT 1', 'SET k again', 'SELECT 0', 'FLUSHDB');
  expect(await values(client)).toEqual([null, 'again', 'in-15']);
  const [sha] = await run(['SCRIPT', 'LOAD', 'return 1'], 'FLUSHALL');
  expect(await values(client)).toEqual([null, null, null]);
  expect(await values(neighbour)).toEqual(['in-0', 'in-1', 'in-15']);
  expect(await lines(await resp.connect(0, 'both'), `EVALSHA ${sha} 0`, 'SELECT 16')).toEqual([
    1,
    error(/out of range/),
  ]);
});

test('SCAN gives each key that stays once, through any node and while others change, for little work', async () => {
  const stable = Array.from({ length: 3000 }, (_, index) => `stable:${index}`);
  await run(['MSET', ...stable.flatMap((key) => [key, 1])]);
  const clients = await Promise.all([0, 1, 2].map((node) => resp.connect(node, 'both')));
  const { values } = resp.cores[0].store;
  const scan = values.scan.bind(values);
  let partitionsRead = 0;
  const spy = vi.spyOn(values, 'scan').mockImplementation((...args) => {
    // Repairs and purges read partitions too.
    if (new Error().stack?.includes('partition-scan')) partitionsRead++;
    return scan(...args);
  });
  onTestFinished(() => spy.mockRestore());
  const seen: string[] = [];
  let [cursor, pages] = ['0', 0];
  do {
    const churn = run(`MSET new:${pages} 1 ${stable[pages]} 2`, `DEL new:${pages - 1}`, `INCR ${stable[pages + 99]}`);
    const [next, keys] = (await clients[pages++ % 3].send('SCAN', cursor)) as [string, string[]];
    cursor = next;
    seen.push(...keys.filter((key) => !key.startsWith('new:')));
    await churn;
  } while (cursor !== '0');
  expect(seen.sort()).toEqual(stable.sort());
  expect(pages).toBeGreaterThan(20);
  // Each partition once, and again where a page ends.
  const { partitionCount } = resp.cores[0].store;
  expect(partitionsRead).toBeGreaterThanOrEqual(partitionCount);
  expect(partitionsRead).toBeLessThanOrEqual(partitionCount + 2 * pages);
  expect(new Set(await run(...Array(10).fill('RANDOMKEY'))).size).toBeGreaterThan(3);
});

test('a purge by either protocol deletes what either has tagged, in one database', async () => {
  const tagged = ['SET a 1', 'SHOAL.TAG a red', 'INCR a', 'HSET h f 1', 'SHOAL.TAG h blue', 'HSET h g 1', 'SET p:1 1'];
  await run('SELECT 1', ...tagged, 'SELECT 0', ...tagged);
  await http('PUT', '/v1/cache/b', { body: '1', headers: { 'x-cache-tags': 'red' } });
  const left = async () => ((await client.send('KEYS', '*')) as string[]).sort();
  await run('SHOAL.PURGE tag red');
  expect(await left()).toEqual(['h', 'p:1']);
  await http('POST', '/v1/purge', { json: { tag: 'blue' } });
  expect(await left()).toEqual(['p:1']);
  await run('SHOAL.PURGE PREFIX p:');
  expect(await left()).toEqual([]);
  await run('SELECT 1');
  expect(await left()).toEqual(['a', 'h', 'p:1']);
});

describe('a refill lease', () => {
  test('goes to one caller, and those who wait get the value', async () => {
    const [lease] = await run('SHOAL.LEASE k');
    const other = await resp.connect(2, 'both');
    expect(await lines(other, 'SHOAL.LEASE k', 'GET k', 'EXISTS k', 'DBSIZE')).toEqual([null, null, 0, 0]);
    expect((await http('POST', '/v1/lease/k')).status).toBe(409);
    const waits = [
      other.send(...words('SHOAL.LEASE k WAIT 60000')),
      http('POST', '/v1/lease/k?wait=60s').then(({ text }) => text),
    ];
    const fills = await run(
      `SET k stale LEASE ${Number(lease) + 1}`,
      `SET k v EX 99 LEASE ${lease}`,
      `SET k w LEASE ${lease}`,
    );
    expect(fills).toEqual([null, '+OK', null]);
    expect(await Promise.all(waits)).toEqual(['v', 'v']);
    expect(await client.send('TTL', 'k')).toBeGreaterThan(0);
  });

  test('can be filled through the other protocol', async () => {
    const { lease } = (await http('POST', '/v1/lease/a')).json;
    const [, own] = await run(`SET a 1 LEASE ${lease}`, 'SHOAL.LEASE b');
    await http('PUT', '/v1/cache/b', { body: '2', headers: { 'x-cache-lease': String(own) } });
    expect(await run('MGET a b')).toEqual([['1', '2']]);
  });

  test('passes to a waiter when it is released or runs out', async () => {
    const [lease] = await run('SHOAL.LEASE k');
    const waiter = (await resp.connect(0, 'both')).send(...words('SHOAL.LEASE k PX 20 WAIT 60000'));
    expect(await run(`SHOAL.LEASE k RELEASE ${lease}`, `SHOAL.LEASE k RELEASE ${lease}`)).toEqual([1, 0]);
    const brief = await waiter;
    expect(brief).toBeGreaterThan(lease as number);
    expect(await run('SHOAL.LEASE k WAIT 60000', `SET k v LEASE ${brief}`)).toEqual([expect.any(Number), null]);
  });

  test.each([
    ['DEL', () => run('DEL k')],
    ['GETDEL', () => run('GETDEL k')],
    ['SET', () => run('SET k new')],
    ['INCR', () => run('INCR k')],
    ['FLUSHDB', () => run('FLUSHDB')],
    ['a purge', () => run('SHOAL.PURGE PREFIX k')],
    ['a purge over HTTP', () => http('POST', '/v1/purge', { json: { prefix: 'k' } })],
    ['a purge of the tag that it is filled with', () => http('POST', '/v1/purge', { json: { tag: 'red' } })],
  ])('stores nothing stale after %s', async (_, change) => {
    const [lease] = await run('SHOAL.LEASE k');
    await change();
    await run('MULTI', `SET k stale LEASE ${lease}`, 'SHOAL.TAG k red', 'EXEC');
    expect(await client.send('GET', 'k')).not.toBe('stale');
  });
});

test('a script is known through every node to its tenant alone, until it is flushed', async () => {
  const [sha] = await run(['SCRIPT', 'LOAD', 'return 7']);
  const uses = (on: RespClient) => lines(on, `SCRIPT EXISTS ${sha}`, `EVALSHA ${sha} 0`);
  const unknown = [[0], error(/^-NOSCRIPT/)];
  const clients = await Promise.all([0, 1, 2].map((node) => resp.connect(node, 'both')));
  const neighbour = await resp.connect(1, 'neighbour');
  expect(await uses(neighbour)).toEqual(unknown);
  await neighbour.send('EVAL', 'return 7', 0);
  for (const on of clients) expect(await uses(on)).toEqual([[1], 7]);
  expect(await run('DBSIZE', 'SCRIPT FLUSH')).toEqual([0, '+OK']);
  for (const on of clients) expect(await uses(on)).toEqual(unknown);
  expect(await uses(await resp.connect(2, 'neighbour'))).toEqual([[1], 7]);
});

describe('scopes', () => {
  /** What a caller needs, and a use of each command that needs it. */
  const NEEDS = {
    none: `PING|ECHO a|SELECT 0|TIME|ROLE|INFO|CONFIG GET a|CONFIG HELP|MEMORY HELP|SCRIPT HELP|SCRIPT EXISTS a|UNWATCH|
      CLIENT ID|CLIENT INFO|CLIENT GETNAME|CLIENT SETNAME a|CLIENT SETINFO lib-name a|CLIENT HELP|COMMAND|COMMAND COUNT|
      COMMAND DOCS|COMMAND INFO get|COMMAND LIST|COMMAND GETKEYS get k|COMMAND HELP`,
    read: `GET k|MGET k|STRLEN k|GETRANGE k 0 1|SUBSTR k 0 1|EXISTS k|TOUCH k|TYPE k|TTL k|PTTL k|EXPIRETIME k|
      PEXPIRETIME k|MEMORY USAGE k|HGET k f|HMGET k f|HEXISTS k f|HSTRLEN k f|HLEN k|HGETALL k|HKEYS k|HVALS k|HSCAN k 0|
      HRANDFIELD k|SCAN 0|KEYS *|DBSIZE|RANDOMKEY|EVAL_RO return 0|EVALSHA_RO a 0|SHOAL.TAG k|WATCH k`,
    write: `SET k 1|SET k get|SET k 1 NX|SETEX k 9 1|PSETEX k 9 1|SETNX k 1|MSET k 1|MSETNX k 1|APPEND k 1|SETRANGE k 0 1|
      INCR k|DECR k|INCRBY k 1|DECRBY k 1|INCRBYFLOAT k 1|DEL k|UNLINK k|EXPIRE k 9|PEXPIRE k 9|EXPIREAT k 9|
      PEXPIREAT k 9|PERSIST k|HSET k f 1|HMSET k f 1|HSETNX k f 1|HDEL k f|HINCRBY k f 1|HINCRBYFLOAT k f 1|FLUSHDB|
      FLUSHALL|EVAL return 0|EVALSHA a 0|SCRIPT LOAD return|SCRIPT FLUSH never|SHOAL.TAG k a|SHOAL.PURGE TAG a`,
    both: 'GETSET k 1|GETDEL k|GETEX k PERSIST|SET k 1 GET|SET k 1 nx get|SHOAL.LEASE k RELEASE 1',
  };
  const USES = Object.entries(NEEDS).flatMap(([need, text]) => text.split(/\|\s*/).map((line) => ({ need, line })));
  const commandIn = (line: string) => {
    const [first, second] = words(line.toLowerCase());
    return COMMANDS.get(`${first}|${second}`) ?? COMMANDS.get(first);
  };
  const refused = async (uses: typeof USES, send: (line: string) => Promise<unknown>) => {
    const replies = await Promise.all(uses.map(({ line }) => send(line)));
    return uses.filter((_, at) => String(replies[at]).includes('NOPERM'));
  };
  const beyond = (uses: typeof USES, caller: string) =>
    uses.filter(({ need }) => SCOPES[need].some((scope) => !SCOPES[caller].includes(scope)));

  test('the table has every command but those that steer a connection', () => {
    const listed = new Set(USES.map(({ line }) => commandIn(line)?.name));
    const others = [...COMMANDS.keys()].filter((name) => !listed.has(name));
    expect(others.sort()).toEqual(words('auth discard exec hello multi quit reset'));
  });

  test('a stranger may run none of it', async () => {
    const replies = await lines(await resp.connect(), ...USES.map(({ line }) => line), 'MULTI');
    expect(new Set(replies)).toEqual(new Set(['-NOAUTH Authentication required.']));
  });

  test.each(Object.keys(SCOPES))('a caller with %s may run just its part, alone or queued', async (caller) => {
    const on = await resp.connect(0, caller);
    expect(await refused(USES, (line) => lines(on, line))).toEqual(beyond(USES, caller));
    const queued = USES.filter(({ line }) => commandIn(line)?.inTransaction === undefined);
    expect(await refused(queued, (line) => lines(on, 'MULTI', line, 'DISCARD'))).toEqual(beyond(queued, caller));
  });

  test.each([
    ['write', 'EVAL', 'write'],
    ['read', 'EVAL_RO', 'read'],
    ['both', 'EVAL_RO', 'read'],
  ])('a caller with %s gets through %s what %s allows', async (caller, name, allowed) => {
    const on = await resp.connect(0, caller);
    const uses = USES.filter(({ line }) => commandIn(line)?.isForScripts);
    const calls = uses.map(({ line }) => [name, 'return redis.pcall(unpack(ARGV))', 1, 'k', ...words(line)]);
    const replies = await on.pipeline(...calls);
    expect(uses.filter((_, at) => /NOPERM|read-only/.test(String(replies[at])))).toEqual(beyond(uses, allowed));
  });

  test('a transaction with a command beyond them runs nothing', async () => {
    const replies = await lines(await resp.connect(0, 'write'), 'MULTI', 'SET a 1', 'SET b 1 GET', 'EXEC');
    expect([replies[3], ...(await run('DBSIZE'))]).toEqual([error(/^-EXECABORT/), 0]);
  });
});

describe('limits', () => {
  const full = 'x'.repeat(VALUE_BYTES_MAX);

  test('no command grows a value past the limit', async () => {
    await run(['SET', 'k', full], ['HSET', 'h', 'f', full.slice(20)]);
    const growing = await run(
      'APPEND k x',
      `SETRANGE k ${VALUE_BYTES_MAX} x`,
      'SETRANGE new 9223372036854775807 x',
      'HSET h another-field 12345678',
      'HINCRBY h another-field 12345678',
      ['MSET', 'new', 1, 'k', `${full}x`],
      ['EVAL', 'return redis.call("set", KEYS[1], ARGV[1] .. "x")', 1, 'k', full],
    );
    expect(growing).toEqual(Array(7).fill(error(/^-ERR the value is larger than the limit of 100000 bytes/)));
    expect(await run('STRLEN k', 'HLEN h', 'EXISTS new')).toEqual([VALUE_BYTES_MAX, 1, 0]);
  });

  test('a lock or a counter that its quota could never hold is refused, rather than won by everyone', async () => {
    for (const { store } of resp.cores) store.setQuotas(new Map([[tenant, 50_000]]));
    const replies = await run(
      'SELECT 3',
      'SET k 1',
      ['APPEND', 'k', full.slice(1)],
      ['SET', 'lock', full, 'NX'],
      'MGET k lock',
    );
    expect(replies.slice(2)).toEqual([error(/^-OOM .*quota/), error(/^-OOM/), ['1', null]]);
    expect(await (await resp.connect(0, 'neighbour')).send('SETNX', 'lock', full)).toBe(1);
  });

  test("a tenant's databases share its quota", async () => {
    for (const { store } of resp.cores) store.setQuotas(new Map([[tenant, 200_000]]));
    const databases = Array.from({ length: 16 }, (_, database) => `SELECT ${database}`);
    for (const select of databases) await run(select, ['SET', 'k', full.slice(70_000)]);
    const held = await run(...databases.flatMap((select) => [select, 'EXISTS k']));
    expect(held.filter((reply) => reply === 1).length).toSatisfy((count: number) => count > 0 && count <= 6);
  });

  test.each<[string | Word[], RegExp]>([
    [['GET', 'k'.repeat(1025)], /key is longer than 1024/],
    [['MSET', 'a', 1, 'k'.repeat(1025), 1], /key is longer than 1024/],
    [['KEYS', '*'.repeat(4097)], /pattern may have at most 4096/],
    [['EVAL', ' '.repeat(SCRIPT_BYTES_MAX + 1), 0], /script may have at most 65536/],
    [['SCRIPT', 'EXISTS', ...Array(257).fill('a')], /at most 256 scripts/],
    [['COMMAND', 'INFO', ...Array(1025).fill('a')], /at most 1024 commands/],
    [['CONFIG', 'GET', ...Array(65).fill('a')], /at most 64 settings/],
    [['SHOAL.TAG', 'k', ...Array.from({ length: 33 }, (_, tag) => tag)], /at most 32 tags/],
    [['SHOAL.TAG', 'k', Buffer.of(0xff)], /UTF-8/],
    ['SHOAL.TAG k ,hash', /comma/],
    ['SHOAL.PURGE TAG ,hash', /comma/],
    [['SHOAL.PURGE', 'PREFIX', ''], /not empty/],
    ['SHOAL.PURGE KEY k', /syntax/],
    ['SHOAL.LEASE k PX 60001', /PX must be from 1 to 60000/],
    ['SHOAL.LEASE k WAIT -1', /WAIT must be from 0 to 60000/],
    ['SHOAL.LEASE k WAIT', /syntax/],
    ['SET k v NX LEASE 1', /syntax/],
    ['SCAN 18446744073709551615', /not one that a scan gave/],
    ['HRANDFIELD k -65537', /out of range/],
    ['LPUSH k a', /^-ERR unknown command 'LPUSH', with args beginning with: 'k' 'a' \(.* has no lists\)$/],
    ['subscribe news', /^-ERR unknown command 'subscribe', .*no pub\/sub/],
    ['ZREMRANGEBYSCORE k 0 1', /no sorted sets/],
    ['RENAME a b', /^-ERR unknown command .*several keys/],
    ['CLIENT TRACKING on', /^-ERR unknown subcommand 'TRACKING'. Try CLIENT HELP. \(.*invalidations/],
    [['EVAL', 'return redis.call("sadd", KEYS[1], 1)', 1, 'k'], /^-ERR Unknown Redis command .*no sets/],
  ])('refusal %# names its cause, and changes nothing', async (command, cause) => {
    expect(await run(command, 'DBSIZE')).toEqual([error(cause), 0]);
  });

  test('a reply that repeats a field is held to the limit of replies', async () => {
    await run(['HSET', 'h', 'f', full.slice(20)]);
    const replies = await run(['HMGET', 'h', ...Array(5000).fill('f')], 'HRANDFIELD h -5000 WITHVALUES');
    expect(replies).toEqual(Array(2).fill(error(/reply would be larger/)));
  });
});

test('HRANDFIELD gives fields with their own values, and repeats none unless asked to', async () => {
  const [, distinct, repeated] = await run('HSET h a a b b c c d d', 'HRANDFIELD h 9', 'HRANDFIELD h -200 WITHVALUES');
  expect((distinct as string[]).sort()).toEqual([...'abcd']);
  expect(new Set((repeated as string[]).join('').match(/../g))).toEqual(new Set(['aa', 'bb', 'cc', 'dd']));
});
