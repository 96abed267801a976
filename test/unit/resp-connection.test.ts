// One connection to the Redis listener: the order of its commands, its memory, its caller, and its end.
import { setTimeout as sleep } from 'node:timers/promises';
import bcrypt from 'bcrypt';
import fc from 'fast-check';
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { bearerHeaderOf } from '../../src/auth/identity.js';
import { policyOfToken } from '../../src/auth/policy.js';
import { unpackBatch } from '../../src/kv/quorum/packing.js';
import { Scripts } from '../../src/protocols/resp/scripts.js';
import { CommandReader } from '../../src/protocols/resp/wire/reader.js';
import { eventually } from '../support/cluster.js';
import { connect, encode, type LocalResp, type LocalRespOptions, startLocalResp, type Word } from '../support/resp.js';

const KIB = 1024;
let resp: LocalResp;

beforeAll(async () => {
  resp = await startLocalResp();
});
afterAll(() => resp.stop());
afterEach(async () => {
  vi.restoreAllMocks();
  resp.release();
  resp.closeClients();
  resp.auth.policy = policyOfToken(undefined, true);
  await eventually(() => expect(resp.heldBytes()).toBe(0), 10_000);
  expect(resp.log.error).not.toHaveBeenCalled();
});

async function own(options: LocalRespOptions) {
  const started = await startLocalResp({ size: 1, ...options });
  onTestFinished(async () => {
    started.closeClients();
    await eventually(() => expect(started.heldBytes()).toBe(0), 10_000).finally(started.stop);
    expect(started.log.error).not.toHaveBeenCalled();
  });
  return started;
}

const times = <T>(count: number, make: (index: number) => T) =>
  Array.from({ length: count }, (_, index) => make(index));
const valueMessages = () => resp.wires.sent.filter(({ method }) => method === 'values').length;

describe('order', () => {
  test('any pipeline gives the replies that its commands give one at a time', async () => {
    const [piped, single] = [await resp.connect(0), await resp.connect(1)];
    const key = fc.constantFrom('a', 'b', 'c', 'd d');
    const value = fc.constantFrom('1', '20', 'x', 'm'.repeat(600), 'l'.repeat(40 * KIB), 'h'.repeat(70 * KIB));
    const command = fc.oneof(
      { weight: 4, arbitrary: fc.tuple(fc.constant('GET'), key) },
      { weight: 2, arbitrary: fc.tuple(fc.constantFrom('SET', 'APPEND', 'GETSET', 'SETNX'), key, value) },
      { weight: 2, arbitrary: fc.tuple(fc.constantFrom('INCR', 'DEL', 'STRLEN', 'EXISTS', 'GETDEL'), key) },
      fc.tuple(fc.constantFrom('MGET', 'DEL'), key, key),
      fc.tuple(fc.constant('MSET'), key, value, key, value),
      fc.tuple(fc.constant('HSET'), key, key, value),
      fc.constantFrom(['MULTI'], ['EXEC'], ['EXEC'], ['PING'], ['DBSIZE']),
    );
    await Promise.all([piped.send('SELECT', 1), single.send('SELECT', 2)]);
    await fc.assert(
      fc.asyncProperty(fc.array(command, { minLength: 10, maxLength: 40 }), async (some) => {
        const commands = [...some, ['EXEC'], ['DEL', 'a', 'b', 'c', 'd d']] as Word[][];
        const expected = [];
        for (const words of commands) expected.push(await single.send(...words));
        expect(await piped.pipeline(...commands)).toEqual(expected);
      }),
      { seed: 7, numRuns: 40 },
    );
  });

  test('a read that is still asking its owners does not see the write behind it', async () => {
    const client = await resp.connect();
    resp.wires.held = [];
    const replies = client.pipeline(['GET', 'late'], ['SET', 'late', 1], ['GET', 'late']);
    await eventually(() => resp.wires.held?.length === 1);
    await sleep(30);
    expect(resp.wires.held).toHaveLength(1);
    resp.release();
    expect(await replies).toEqual([null, '+OK', '1']);
  });

  test('commands that come while plain writes are on their way wait for their own keys only', async () => {
    const client = await resp.connect();
    const changed = () =>
      resp.wires.sent
        .filter(({ method }) => method === 'values')
        .flatMap(({ request }) => unpackBatch(request).changes);
    resp.wires.sent.length = 0;
    resp.wires.held = [];
    const first = client.pipeline(['SET', 'run:a', 'one'], ['SET', 'run:a', 'two'], ['SET', 'run:b', 'x']);
    await eventually(() => changed().includes('v\0run:b'));
    const second = client.pipeline(['GET', 'run:a'], ['SET', 'run:a', 'three'], ['SET', 'run:c', 'y']);
    await eventually(() => changed().includes('v\0run:c'));
    expect(changed().filter((field) => field === 'v\0run:a')).toHaveLength(2);
    resp.release();
    expect([...(await first), ...(await second)]).toEqual(['+OK', '+OK', '+OK', 'two', '+OK', '+OK']);
    expect(await client.send('GET', 'run:a')).toBe('three');
  });

  test.each([
    ['writes', (index: number) => ['SET', `w${index}`, index], 2],
    ['misses', (index: number) => ['GET', `none${index}`], 2],
    ['writes to one key', (index: number) => ['SET', 'same', index], 2],
    ['increments', (index: number) => ['INCR', `n${index}`], 8],
    ['increments of one key', () => ['INCR', 'hot'], 8],
  ])('30 pipelined %s travel together', async (_, commandAt, messagesMax) => {
    const client = await resp.connect();
    await sleep(20);
    const before = valueMessages();
    const replies = await client.pipeline(...times(30, commandAt));
    expect(replies.filter((reply) => String(reply).startsWith('-'))).toEqual([]);
    expect(valueMessages() - before).toBeLessThanOrEqual(messagesMax);
  });

  test('each reply is in the protocol that held for its command', async () => {
    const client = await resp.connect();
    client.socket.write(encode(['GET', 'none'], ['HELLO', 3], ['GET', 'none'], ['RESET'], ['GET', 'none']));
    const firstBytes = (await client.readWithBytes(5)).map(({ bytes }) => bytes.toString()[0]);
    expect(firstBytes.join('')).toBe('$%_+$');
  });

  test('a client that has stopped sending gets all its replies, and nothing runs after QUIT', async () => {
    const client = await resp.connect();
    client.socket.end(encode(...times(3000, () => ['INCR', 'half'])));
    expect((await client.read(3000)).at(-1)).toBe(3000);
    await client.closed;

    const quitter = await resp.connect();
    quitter.socket.write(encode(['INCR', 'half'], ['QUIT'], ['INCR', 'half']));
    await quitter.closed;
    expect(quitter.unread).toBe(':3001\r\n+OK\r\n');
    expect(await (await resp.connect()).send('GET', 'half')).toBe('3001');
  });

  test('every command is counted once, under its HTTP name', async () => {
    const client = await resp.connect();
    const counted = () => structuredClone(resp.observer.counts);
    const before = counted();
    await client.pipeline(['SET', 'c', 'x'], ['INCR', 'c']);
    await client.pipeline(...times(20, () => ['GET', 'c']));
    const after = counted();
    const rise = (name: 'get' | 'put' | 'incr', status: '2xx' | '4xx') =>
      after[name].statuses[status] - before[name].statuses[status];
    expect([rise('put', '2xx'), rise('incr', '4xx'), rise('get', '2xx')]).toEqual([1, 1, 20]);
  });
});

describe('memory', () => {
  const SMALL = { admission: { transitBytes: 1024 * KIB }, valueBytesMax: 256 * KIB };

  test('many clients move far more than there is room for, and all are served', async () => {
    const small = await own(SMALL);
    const [admission] = small.admissions;
    let peak = 0;
    const watch = setInterval(() => {
      peak = Math.max(peak, small.heldBytes());
    }, 1);
    onTestFinished(() => clearInterval(watch));
    await Promise.all(
      times(40, async (index) => {
        const client = await small.connect();
        const [key, large, middle] = [`k${index}`, String(index).padEnd(200 * KIB, 'x'), 'm'.repeat(30 * KIB)];
        const replies = await client.pipeline(
          ['SET', key, large],
          ['GET', key],
          ['MSET', ...times(10, (at) => [`${key}:${at}`, middle]).flat()],
          ['MGET', key, ...times(10, (at) => `${key}:${at}`)],
          ['APPEND', key, '!'],
          ['GETDEL', key],
        );
        const expected = ['+OK', large, '+OK', [large, ...times(10, () => middle)], large.length + 1, `${large}!`];
        expect(JSON.stringify(replies) === JSON.stringify(expected), JSON.stringify(replies).slice(-200)).toBe(true);
      }),
    );
    expect(peak).toBeGreaterThan(admission.largeBodies.capacity / 2);
    expect(peak).toBeLessThan(6 * admission.largeBodies.capacity);
  });

  test('nothing is done while there is no room for work, and a wait that is too long says so', async () => {
    const small = await own({ admission: { waitMsMax: 300 } });
    const [{ work }] = small.admissions;
    const [patient, refused] = [await small.connect(), await small.connect()];
    work.forceTake(work.capacity);
    expect(await refused.send('INCR', 'n')).toBe('-UNAVAILABLE waited too long for memory');
    await refused.closed;
    const reply = patient.send('INCR', 'n');
    await eventually(() => work.waiting === 1);
    work.release(work.capacity);
    expect(await reply).toBe(1);
  });

  test('while memory for replies is short, a pipeline starts only a few reads at a time', async () => {
    const client = await resp.connect();
    const [{ smallReplies }] = resp.admissions;
    const reads = vi.spyOn(resp.allValues[0], 'readMany');
    smallReplies.forceTake(smallReplies.capacity);
    const replies = await client.pipeline(...times(100, (index) => ['GET', `crowded${index}`]));
    smallReplies.release(smallReplies.capacity);
    expect(replies).toEqual(times(100, () => null));
    expect(Math.max(...reads.mock.calls.map(([keys]) => keys.length))).toBe(16);
    reads.mockRestore();
  });

  test('a client that reads nothing holds little, and no work', async () => {
    const small = await own({ timeouts: { idleMs: 1500, sweepMs: 50 } });
    const [reader, other] = [await small.connect(), await small.connect()];
    await other.send('SET', 'page', 'p'.repeat(50 * KIB));
    reader.socket.pause();
    reader.socket.write(encode(...times(2000, () => ['GET', 'page'])));
    await sleep(500);
    expect(small.heldBytes()).toBeLessThan(8 * KIB * KIB);
    expect(small.admissions[0].work.used).toBe(0);
    expect(await other.send('STRLEN', 'page')).toBe(50 * KIB);
    await eventually(() => small.listeners[0].connectionCount === 1);
  });

  test('a client that sends a long pipeline before it reads any reply is not left hanging', async () => {
    const small = await own({ admission: { transitBytes: 64 * KIB * KIB }, timeouts: { sweepMs: 20 } });
    const client = await small.connect();
    const [count, text] = [6000, 'e'.repeat(4000)];
    client.socket.removeAllListeners('data').pause();
    await new Promise((resolve) => client.socket.write(encode(...times(count, () => ['ECHO', text])), resolve));
    let bytes = 0;
    client.socket
      .on('data', ({ length }) => {
        bytes += length;
      })
      .resume();
    await eventually(() => expect(bytes).toBe(count * `$4000\r\n${text}\r\n`.length));
  });

  test('a transaction may be larger than a value, and one past the limit changes nothing', async () => {
    const small = await own({ admission: { transitBytes: 2048 * KIB }, valueBytesMax: 128 * KIB });
    const transaction = (name: string, count: number) => [
      ['MULTI'],
      ...times(count, (index) => ['SET', `${name}${index}`, 'v'.repeat(10 * KIB)]),
      ['EXEC'],
    ];
    const clients = await Promise.all(times(6, () => small.connect()));
    const results = await Promise.all(
      clients.map((client, index) => client.pipeline(...transaction(`t${index}:`, 80))),
    );
    for (const replies of results) expect(replies.at(-1)).toEqual(times(80, () => '+OK'));

    const replies = await clients[0].pipeline(...transaction('over', 120), ['EXISTS', 'over0']);
    expect(replies).toContainEqual(expect.stringMatching(/^-ERR .*larger than the limit/));
    expect(replies.slice(-2)).toEqual([expect.stringMatching(/^-EXECABORT/), 0]);
  });

  test.each([
    ['short commands', 'PING\r\n'.repeat(5000)],
    ['commands with long replies', 'COMMAND\r\n'.repeat(50)],
  ])('a transaction of too many %s is refused too', async (_, lines) => {
    const client = await (await own(SMALL)).connect();
    client.socket.write(`MULTI\r\nSET k v\r\n${lines}EXEC\r\nEXISTS k\r\n`);
    const replies = await client.read(lines.split('\n').length + 3);
    expect(String(replies.at(-2)).slice(0, 10)).toBe('-EXECABORT');
    expect(replies).toContainEqual(expect.stringMatching(/^-ERR .*larger than the limit/));
    expect(replies.at(-1)).toBe(0);
  });

  test('a value past the limit is refused, and the connection goes on', async () => {
    const client = await (await own(SMALL)).connect();
    const replies = await client.pipeline(['SET', 'k', 'old'], ['SET', 'k', 'x'.repeat(3000 * KIB)], ['GET', 'k']);
    expect(replies).toEqual(['+OK', expect.stringContaining(`limit of ${256 * KIB} bytes`), 'old']);
  });

  test('a reply past the limit is refused before its values are read', async () => {
    const client = await (await own(SMALL)).connect();
    const keys = times(20, (index) => `big${index}`);
    for (const key of keys) await client.send('SET', key, 'x'.repeat(200 * KIB));
    expect(await client.pipeline(['MGET', ...keys], ['MGET', ...keys.map(() => 'big0')], ['PING'])).toEqual([
      expect.stringContaining('reply would be larger'),
      expect.stringContaining('reply would be larger'),
      '+PONG',
    ]);
  });

  test('two reads of a large value are both answered, though the later one finds no room first', async () => {
    const small = await own(SMALL);
    const [client, large] = [await small.connect(), 'x'.repeat(100 * KIB)];
    await client.send('SET', 'k', large);
    const late = vi.spyOn(small.allValues[0], 'readMany').mockImplementationOnce(() => {});
    client.socket.write(encode(['GET', 'k']));
    await eventually(() => late.mock.calls.length === 1);
    client.socket.write(encode(['GET', 'k']));
    await eventually(() => late.mock.calls.length === 2);
    small.allValues[0].readMany(...late.mock.calls[0]);
    expect((await client.read(2)).map((reply) => reply === large)).toEqual([true, true]);
  }, 5000);

  test.each([
    ['a value', ['SETRANGE', 'k', 200 * KIB, 'x'], 200 * KIB + 1],
    ['a value in a script', ['EVAL', "return redis.call('APPEND', KEYS[1], ('x'):rep(2e5))", 1, 'k'], 200_000],
    ['a reply', ['HGETALL', 'h'], times(3000, (at) => [String(at), '']).flat()],
  ])('a short command that makes %s far larger than itself waits for the memory', async (_, words, reply) => {
    const small = await own(SMALL);
    const [{ largeReplies }] = small.admissions;
    const [client, other] = [await small.connect(), await small.connect()];
    await client.send('HSET', 'h', ...times(3000, (at) => [at, '']).flat());
    largeReplies.forceTake(largeReplies.capacity);
    const answer = client.send(...words);
    await eventually(() => largeReplies.waiting === 1, 3000);
    expect(await other.send('EXISTS', 'k')).toBe(0);
    largeReplies.release(largeReplies.capacity);
    expect(await answer).toEqual(reply);
  });

  test('long replies that need no key count too, so few are made at a time', async () => {
    const small = await own(SMALL);
    const client = await small.connect();
    const force = vi.spyOn(small.admissions[0].work, 'forceTake');
    await client.pipeline(...times(40, () => ['COMMAND']));
    expect(force.mock.calls.reduce((sum, [bytes]) => sum + bytes, 0)).toBeGreaterThan(40 * 20 * KIB);
    expect(force.mock.calls.length).toBeGreaterThan(2);
  });

  test('a transaction that repeats a value past the limit of a reply leaves its key alone', async () => {
    const client = await (await own(SMALL)).connect();
    const queued = [['SET', 'k', 'x'.repeat(10 * KIB)], ...times(400, () => ['GET', 'k'])];
    const replies = await client.pipeline(['MULTI'], ...queued, ['EXEC'], ['EXISTS', 'k']);
    expect(String(replies.at(-2)).slice(0, 100)).toContain('reply would be larger');
    expect(replies.at(-1)).toBe(0);
  });

  test('a transaction that would keep the node busy with one large value leaves it alone', async () => {
    const client = await (await own(SMALL)).connect();
    await client.send('SET', 'k', 'x'.repeat(100 * KIB));
    await client.pipeline(['MULTI'], ...times(500, () => ['APPEND', 'k', '!']));
    let nowMs = performance.now();
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => (nowMs += 2));
    expect(String(await client.send('EXEC'))).toContain('too many commands on one large value');
    clock.mockRestore();
    expect(await client.send('STRLEN', 'k')).toBe(100 * KIB);
  });

  test('the start of a command does not keep the large one before it in memory', async () => {
    const client = await (await own(SMALL)).connect();
    const add = vi.spyOn(CommandReader.prototype, 'add');
    client.socket.write(Buffer.concat([encode(['SET', 'k', 'x'.repeat(200 * KIB), 'EX', 100]), Buffer.from('PI')]));
    expect(await client.read(1)).toEqual(['+OK']);
    expect((add.mock.contexts[0] as CommandReader).source.length).toBeLessThan(16 * KIB);
    client.socket.write('NG\r\n');
    expect(await client.read(1)).toEqual(['+PONG']);
  });

  test.each(['EVAL', 'EVAL_RO'])(
    "an %s that waits for its tenant's time holds no work, and asks nobody",
    async (name) => {
      const small = await own({});
      const [client, other] = [await small.connect(), await small.connect()];
      await client.send('SCRIPT', 'LOAD', 'return 1');
      const wait = vi.spyOn(Scripts.prototype, 'waitMsOf').mockReturnValue(20);
      const replies = client.pipeline(...times(300, (at) => [name, 'return 1', 1, `k${at}`]));
      await eventually(() => wait.mock.calls.length > 0);
      const reads = vi.spyOn(small.allValues[0], 'readMany');
      await sleep(100);
      expect(reads.mock.calls.filter(([, mode]) => mode === 'get')).toHaveLength(0);
      expect(small.admissions[0].work.used).toBe(0);
      expect(await other.send('PING')).toBe('+PONG');
      wait.mockRestore();
      expect(await replies).toEqual(times(300, () => 1));
    },
  );

  test('a client that reads nothing is cut off early if others wait for memory', async () => {
    const small = await own({ timeouts: { sweepMs: 1e6 } });
    const [[{ work }], [listener]] = [small.admissions, small.listeners];
    const sweep = (awakeMs: number) => (listener as unknown as { sweep(ms: number): void }).sweep(awakeMs);
    const [deaf, other] = [await small.connect(), await small.connect()];
    await other.send('SET', 'page', 'p'.repeat(50 * KIB));
    deaf.socket.pause().write(encode(...times(2000, () => ['GET', 'page'])));
    await eventually(async () => {
      const before = small.observer.counts.get.statuses['2xx'];
      await sleep(100);
      return before > 0 && before === small.observer.counts.get.statuses['2xx'] && work.used === 0;
    });
    for (const awakeMs of [1, 20_000]) sweep(awakeMs);
    await sleep(20);
    expect(listener.connectionCount).toBe(2);
    work.forceTake(work.capacity);
    const reply = other.send('PING');
    await eventually(() => work.waiting === 1);
    sweep(1);
    work.release(work.capacity);
    expect(await reply).toBe('+PONG');
    await eventually(() => listener.connectionCount === 1, 1000);
  });

  test('clients that vanish at any point leave nothing held', async () => {
    const small = await own(SMALL);
    const large = 'x'.repeat(200 * KIB);
    const bytes = encode(['SET', 'k', large], ['GET', 'k'], ['MULTI'], ['APPEND', 'j', large], ['EXEC'], ['GET', 'k']);
    await Promise.all(
      times(30, async (index) => {
        const client = await small.connect();
        client.socket.write(bytes.subarray(0, Math.ceil((bytes.length * (index + 1)) / 25)));
        await sleep(index % 7);
        client.socket.resetAndDestroy();
      }),
    );
    await eventually(() => small.listeners[0].connectionCount === 0);
    expect(await (await small.connect()).send('SET', 'k', large)).toBe('+OK');
  });

  test('a half-sent command times out, an idle connection does not, and one too many is told so', async () => {
    const small = await own({ connectionsMax: 2, timeouts: { bodyStallMs: 100, idleMs: 100, sweepMs: 20 } });
    const [idle, stalled, extra] = [await small.connect(), await small.connect(), await small.connect()];
    expect(await extra.read(1)).toEqual(['-ERR max number of clients reached']);
    stalled.socket.write('*2\r\n$3\r\nGET');
    expect(await stalled.read(1)).toEqual(['-ERR the command arrived too slowly']);
    await sleep(200);
    expect(await idle.send('PING')).toBe('+PONG');
  });
});

describe('callers', () => {
  const identity = (tenant: string, ...scopes: ('read' | 'write')[]) => ({
    id: tenant,
    tenant,
    scopes,
    teams: undefined,
  });
  const policy = () => ({
    ...policyOfToken(undefined, false),
    tokens: new Map([
      [bearerHeaderOf('red'), identity('red', 'read', 'write')],
      [bearerHeaderOf('grün'), identity('green', 'read', 'write')],
      [bearerHeaderOf('writer'), identity('red', 'write')],
    ]),
    users: new Map([['ada', { identity: identity('red', 'read'), passwordHash: bcrypt.hashSync('lovelace', 4) }]]),
    allowsBasicWithoutTls: true,
  });

  test('a pipelined AUTH holds for the command behind it, and a wrong one changes nothing', async () => {
    resp.auth.policy = policy();
    const client = await resp.connect();
    const replies = await client.pipeline(
      ['GET', 'k'],
      ['AUTH', 'red'],
      ['SET', 'k', 'r'],
      ['AUTH', 'anyone', 'grün'],
      ['GET', 'k'],
      ['AUTH', 'ada', 'lovelace'],
      ['AUTH', 'ada', 'wrong'],
      ['GET', 'k'],
      ['SET', 'k', 'a'],
      ['AUTH', 'writer'],
      ['GET', 'k'],
    );
    expect(replies.map((reply) => String(reply).split(' ')[0])).toEqual(
      '-NOAUTH +OK +OK +OK null +OK -WRONGPASS r -NOPERM +OK -NOPERM'.split(' '),
    );
  });

  test('a reload holds on open connections, also for a transaction that is queued', async () => {
    resp.auth.policy = policy();
    const [reader, writer, user] = [await resp.connect(0, 'red'), await resp.connect(0, 'red'), await resp.connect()];
    await user.send('AUTH', 'ada', 'lovelace');
    await writer.pipeline(['MULTI'], ['SET', 'revoked', 1]);
    resp.auth.policy = policy();
    expect(await user.send('EXISTS', 'revoked')).toBe(0);
    resp.auth.policy = { ...policy(), tokens: new Map() };
    expect(await reader.send('GET', 'k')).toMatch(/^-NOAUTH/);
    expect(await writer.send('EXEC')).toMatch(/NOAUTH/);
    expect(await user.send('EXISTS', 'revoked')).toBe(0);
  });

  test.each(['EXEC', 'DISCARD'])('a refused %s ends its transaction, which no later one then runs', async (name) => {
    const client = await resp.connect();
    await client.pipeline(['MULTI'], ['INCR', `refused ${name}`]);
    vi.spyOn(resp.auth, 'identify').mockReturnValueOnce({ refused: 'unchecked', reason: 'the issuer is down' });
    expect(await client.send(name)).toBe('-UNAVAILABLE the issuer is down');
    expect(await client.pipeline(['MULTI'], ['INCR', `refused ${name}`], ['EXEC'])).toEqual(['+OK', '+QUEUED', [1]]);
  });

  test('an open node does not keep a long password that means nothing to it', async () => {
    const client = await resp.connect();
    expect(await client.send('AUTH', 'x'.repeat(1000 * KIB))).toMatch(/^-WRONGPASS .*longer than/);
    expect(await client.send('AUTH', 'x'.repeat(50 * KIB))).toBe('+OK');
    const identify = vi.spyOn(resp.auth, 'identify');
    expect(await client.send('PING')).toBe('+PONG');
    expect(identify.mock.calls.map(([headers]) => headers.authorization?.length)).toEqual([undefined]);
  });

  test('a stranger gets no memory, and not much time', async () => {
    const small = await own({ timeouts: { headersMs: 400, sweepMs: 20 } });
    small.auth.policy = policy();
    const take = vi.spyOn(small.admissions[0].largeBodies, 'wait');
    const client = await small.connect();
    expect(await client.send('SET', 'k', 'x'.repeat(1000 * KIB))).toMatch(/^-NOAUTH/);
    expect(take).not.toHaveBeenCalled();
    await client.closed;
  });
});

describe('a node that leaves', () => {
  test('sends its clients away, serves the reads of those that return, and refuses their writes', async () => {
    const three = await own({ size: 3, timeouts: { sweepMs: 20 } });
    const client = await three.connect();
    await client.send('SET', 'k', 'v');
    const drained = three.cores[0].drain();
    await client.closed;
    expect(client.unread).toBe('');
    await drained;
    const back = await three.connect();
    expect(await back.pipeline(['GET', 'k'], ['INCR', 'n'])).toEqual(['v', expect.stringMatching(/^-DRAINING/)]);
    await back.closed;
    expect(await (await three.connect(1)).send('GET', 'n')).toBe(null);
  });

  test('answers what is in flight, lets a transaction end, and takes no new connection', async () => {
    const three = await own({ size: 3 });
    const [busy, queued] = [await three.connect(), await three.connect()];
    await queued.pipeline(['MULTI'], ['INCR', 'n']);
    three.wires.held = [];
    const reply = busy.send('SET', 'k', 'v');
    await eventually(() => three.wires.held?.length === 2);
    const gone = three.listeners[0].sendAway();
    await expect(connect(three.ports[0])).rejects.toThrow('ECONNREFUSED');
    three.release();
    expect([await reply, await queued.send('EXEC')]).toEqual(['+OK', [1]]);
    await Promise.all([gone, busy.closed, queued.closed]);
  });
});
