// What callers give that is not quite what the manual shows, through the client and straight to a node.
import { execFile } from 'node:child_process';
import { connect as connectSocket } from 'node:net';
import { promisify } from 'node:util';
import Keyv from 'keyv';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ShoalClient } from '../../src/client/index.js';
import { KeyvShoal } from '../../src/client/keyv.js';
import { expectEveryCall, HARD_KEYS } from '../support/hard-keys.js';
import { type LocalCluster, startLocalCluster } from '../support/local-cluster.js';
import { expectDescribed } from '../support/openapi.js';
import { type RequestOptions, request } from '../support/request.js';

const HOUR_MS = 3_600_000;
const ABOUT_AN_HOUR = expect.closeTo(HOUR_MS, -5.5);

let node: LocalCluster;
let cache: ShoalClient;
beforeAll(async () => {
  node = await startLocalCluster(1);
  cache = new ShoalClient(node.url);
});
afterAll(() => node?.stop());

const send = (method: string, path: string, options: RequestOptions = {}) =>
  request(node.url, path, { method, ...options });
const ttlOf = async (key: string) => (await cache.text.getEntry(key))?.ttl;

function connect(options = {}) {
  const warnings: string[] = [];
  const client = new ShoalClient({ urls: node.url, ...options }).on('warning', (message) => warnings.push(message));
  return { client, warnings };
}

describe('keys', () => {
  test.each(HARD_KEYS)('every call takes hard key %#', (key) => expectEveryCall(cache, key));

  test('only "keys" in lower case is the listing', async () => {
    for (const key of ['KEYS', 'Keys']) {
      await cache.text.set(key, `value of ${key}`);
      for (const path of [`/v1/cache/${key}`, `/V1/CACHE/${key}/`]) {
        expect((await send('GET', path)).text).toBe(`value of ${key}`);
      }
    }
    expect((await send('GET', '/v1/cache/kEYS')).status).toBe(404);
    expect((await send('GET', '/V1/Cache/keys/?q=KEY')).json.keys).toEqual(['KEYS']);
  });

  test('a key may be in the query if the path has none', async () => {
    await send('PUT', '/v1/cache?key=in/query', { body: 'here' });
    const before = node.served.byLane;
    expect((await send('GET', '/v1/cache/?key=aW4vcXVlcnk&key_encoding=base64url')).text).toBe('here');
    expect(node.served.byLane).toBe(before + 1);
    expect((await send('GET', '/v1/cache/absent?key=in/query')).status).toBe(404);
    for (const query of [
      'key=',
      'key=_w&key_encoding=base64url',
      'key=a!&key_encoding=base64url',
      'key=a&key_encoding=x',
    ]) {
      expect((await send('GET', `/v1/cache/?${query}`)).status, query).toBe(400);
    }
  });

  test('a listing goes on after a key that is too long for a cursor, with none twice', async () => {
    const keyAt = (at: number) => `long:${at < 2000 ? 'a' : 'b'}${'x'.repeat(300)}${String(at).padStart(5, '0')}`;
    const keys = Array.from({ length: 7500 }, (_, at) => keyAt(at));
    await Promise.all(keys.map((key) => cache.set(key, 0, { timeout: 60_000 })));
    const listed: string[] = [];
    for await (const key of cache.keys('long:')) listed.push(key);
    expect(listed).toEqual(keys);
  });

  test('a wrong URL is not taken for an absent key', async () => {
    await expect(new ShoalClient(`${node.url}/wrong`).touch('k', 1)).rejects.toThrow('no such route');
  });

  test('bytes beyond ASCII need no escape in a path or a query', async () => {
    const socket = connectSocket(node.port, '127.0.0.1');
    const lines = ['PUT /v1/cache/soon?ttl=500µs', 'PUT /v1/cache/é🐟?ttl=3600000000μs', 'POST /v1/incr/n?ttl=5µs'];
    socket.end(lines.map((line) => `${line} HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nµ`).join(''));
    const transcript = Buffer.concat(await socket.toArray()).toString();
    expect(transcript.match(/HTTP\/1.1 \d+/g)).toEqual(Array(3).fill('HTTP/1.1 200'));
    expect(await cache.text.getEntry('é🐟')).toMatchObject({ value: 'µ', ttl: ABOUT_AN_HOUR });
  });
});

describe('TTLs over HTTP', () => {
  const put = (fields: object, query = '') => send('POST', `/v1/cache/batch/put${query}`, { json: fields });

  test("Go's longest duration is taken on every route", async () => {
    for (const [method, route] of [
      ['PUT', 'cache'],
      ['POST', 'touch'],
      ['POST', 'incr'],
    ]) {
      const answer = await send(method, `/v1/${route}/longest?ttl=2562047h47m16.854775807s`, { body: '1' });
      expect([answer.status, answer.json.ttl_ms]).toEqual([200, expect.closeTo(9_223_372_036_854, -6)]);
    }
  });

  test('ttl and ttl_ms work in an item, for a whole batch and in a query', async () => {
    await put({ items: [{ key: 'a', ttl: '1h' }] });
    await put({ ttl: '1h', items: [{ key: 'b' }, { key: 'endless', ttl_ms: 0 }] });
    await put({ items: [{ key: 'c' }] }, '?ttl=1h');
    await send('PUT', `/v1/cache/d?ttl_ms=${HOUR_MS}`);
    expect(await Promise.all(['a', 'b', 'c', 'd', 'endless'].map(ttlOf))).toEqual([
      ...Array(4).fill(ABOUT_AN_HOUR),
      undefined,
    ]);
  });

  test.each(['TTL', 'ttlMs', 'ttl_seconds', 'EX', 'px', 'expires_at', 'expiry', 'max-age'])(
    '%s is refused, not ignored',
    async (name) => {
      const error = expect.stringContaining(`${name} does not set an expiry; give ttl`);
      const { results } = (
        await put({
          items: [
            { key: 'no', [name]: 5 },
            { key: 'yes', [name]: 5, ttl: '1h' },
          ],
        })
      ).json;
      expect(results).toMatchObject([{ stored: false, error }, { stored: true }]);
      expect((await put({ items: [{ key: 'no' }], [name]: 5 })).json).toMatchObject({ error });
      expect((await send('PUT', `/v1/cache/no?${name}=5`)).json).toMatchObject({ error });
      expect((await send('POST', `/v1/incr/no?${name}=5`)).json).toMatchObject({ error });
      expect(await cache.has('no')).toBe(false);
    },
  );

  test('a TTL with no unit, or in a header, is refused', async () => {
    const { results } = (await put({ items: [60, '60', '-1s'].map((ttl) => ({ key: 'no', ttl })) })).json;
    expect(results).toMatchObject(Array(3).fill({ stored: false, error: expect.stringContaining('ttl_ms') }));
    expect((await send('PUT', '/v1/cache/no', { headers: { 'x-cache-ttl-ms': '5' } })).status).toBe(400);
  });

  test('an increment gives the time left of the window that the first opened', async () => {
    expect(await cache.incrEntry('window', { ttl: HOUR_MS })).toEqual({ value: 1, ttl: HOUR_MS });
    const answer = await send('POST', '/v1/incr/window?ttl=9h');
    expectDescribed('POST', '/v1/incr/window', answer);
    expect(answer.json).toEqual({ key: 'window', value: 2, ttl_ms: ABOUT_AN_HOUR });
    expect(await cache.incrEntry('windowless', { by: 3 })).toEqual({ value: 3, ttl: undefined });
  });
});

describe('options', () => {
  test('a bare number is the TTL of every write', async () => {
    await cache.set('n1', 1, HOUR_MS);
    await cache.add('n2', 1, HOUR_MS);
    await cache.replace('n3', 2, await cache.add('n3', 1), HOUR_MS);
    await cache.getOrLoad('n4', () => 1, HOUR_MS);
    await (await cache.lease('n5')).fill(1, HOUR_MS);
    expect(await Promise.all(['n1', 'n2', 'n3', 'n4', 'n5'].map(ttlOf))).toEqual(Array(5).fill(ABOUT_AN_HOUR));
  });

  test.each([Infinity, Number.MAX_SAFE_INTEGER])('a TTL of %d is no expiry', async (ttl) => {
    const keys = ['set', 'touch', 'add', 'load', 'incr'].map((name) => `${name}:${ttl}`);
    await Promise.all(keys.slice(0, 2).map((key) => cache.set(key, 1, HOUR_MS)));
    await Promise.all([cache.set(keys[0], 1, { ttl }), cache.touch(keys[1], ttl), cache.add(keys[2], 1, { ttl })]);
    await Promise.all([cache.getOrLoad(keys[3], () => 1, { ttl }), cache.incr(keys[4], { ttl })]);
    for (const key of keys) expect(await cache.getEntry(key)).toMatchObject({ value: 1, ttl: undefined });
    const keyv = new Keyv({ store: new KeyvShoal(cache) });
    await keyv.set('s', 'old', HOUR_MS);
    expect([await keyv.set('s', 'new', ttl), await keyv.get('s'), await ttlOf('keyv:keyv:keyv:s')]).toEqual([
      true,
      'new',
      undefined,
    ]);
  });

  test.each([
    [(client) => client.set('o', 1, { EX: 60 }), 'set ignores the option "EX"; use ttl, in milliseconds'],
    [(client) => client.set('o', 1, 'EX', 60), 'give {ttl,'],
    [(client) => client.text.add('o', '1', { expiresIn: 5 }), 'use ttl'],
    [(client) => client.replace('o', 1, 1, { tag: 'a' }), 'use tags'],
    [(client) => client.getOrLoad('o', () => 1, { leaseTTL: 5 }), 'use leaseTtl'],
    [(client) => client.get('o', { timeoutMs: 5 }), 'use timeout'],
    [(client) => client.getEntry('o', { abort: 1 }), 'use signal'],
    [(client) => client.has('o', new AbortController().signal), 'give {timeout, signal}'],
    [(client) => client.incr('o', 5), 'give {by, ttl'],
    [(client) => client.incrEntry('o', { amount: 5 }), 'use by'],
    [(client) => client.touch('o', 0, { nx: true }), 'it takes timeout, signal'],
    [(client) => client.lease('o', { leaseTtl: 5 }), 'use ttl'],
    [(client) => client.deleteVersion('o', 1, { x: 1 }), '"x"'],
    [(client) => client.delete('o', { x: 1 }), '"x"'],
    [(client) => client.purge({ prefix: 'none', tags: ['a'] }), 'it takes prefix, tag'],
    [(client) => client.keys({ match: 'a*' }).next(), 'use prefix'],
  ])('%s warns once', async (call, advice) => {
    const { client, warnings } = connect();
    await call(client);
    await call(client);
    expect(warnings).toEqual([expect.stringContaining(advice)]);
  });

  test("the client's own are checked too, and with no listener the process is warned", async () => {
    const { client, warnings } = connect({ failopen: true, url: node.url, unset: undefined });
    await client.set('o', 1, { ttl: 5, tags: ['a'], timeout: 60_000, signal: undefined });
    expect(warnings).toEqual([expect.stringContaining('use failOpen'), expect.stringContaining('use urls')]);
    const emitWarning = vi.spyOn(process, 'emitWarning').mockReturnValue();
    onTestFinished(() => emitWarning.mockRestore());
    await new ShoalClient(node.url).set('o', 1, { PX: 5 });
    expect(emitWarning.mock.calls).toEqual([[expect.stringContaining('use ttl'), 'ShoalWarning']]);
  });
});

describe('values', () => {
  test.each([false, true])('a load that the node refuses is given uncached, with failOpen %s', async (failOpen) => {
    const { client, warnings } = connect({ failOpen, attemptTimeout: 30_000, timeout: 60_000 });
    const large = 'x'.repeat(5 << 20);
    for (const _ of [1, 2])
      expect((await client.getOrLoad('large', () => large, { leaseTtl: 60_000 })) === large).toBe(true);
    expect(await client.getOrLoad('large', () => 1, { tags: ['x'.repeat(500)] })).toBe(1);
    expect(await client.has('large')).toBe(false);
    expect(client.stats()).toMatchObject({ loads: 3, errors: 3, outages: 0 });
    expect(warnings).toEqual(Array(2).fill(expect.stringContaining('could not store')));
  });

  test('what JSON would empty is refused, or warned of if it is only a part', async () => {
    const { client, warnings } = connect();
    for (const value of [
      new ArrayBuffer(2),
      new SharedArrayBuffer(2),
      new Map([[1, 2]]),
      new Set([1]),
      Promise.resolve(1),
    ]) {
      await expect(client.set('lost', value)).rejects.toThrow(/client\.(bytes|msgpack)/);
    }
    await client.set('kept', { empty: {}, own: new (class Own {})(), text: '{}', date: new Date() });
    await client.set('part', { list: [new Map([[1, 2]])] });
    expect(warnings).toEqual([expect.stringContaining('Map')]);
    await client.bytes.set('bytes', Uint8Array.of(1, 2).buffer);
    expect(await client.bytes.get('bytes')).toEqual(Buffer.of(1, 2));
  });

  test('msgpack keeps what JSON cannot, and reads nothing else', async () => {
    const value = {
      bytes: Buffer.of(0, 255),
      buffer: Uint8Array.of(1, 2).buffer,
      date: new Date(1_700_000_000_123),
      map: new Map<unknown, unknown>([
        [1, { a: 2 }],
        ['b', new Set([3])],
      ]),
      numbers: [1n, -(2n ** 100n), 2 ** 40, 0.1, Infinity],
      rest: [null, undefined, '🐟', {}],
    };
    await cache.msgpack.set('packed', value);
    expect(await new ShoalClient(node.url).msgpack.get('packed')).toStrictEqual(value);
    expect(await cache.msgpack.getOrLoad('packed:loaded', () => value)).toStrictEqual(value);
    await cache.set('json', 1);
    await expect(cache.msgpack.get('json')).rejects.toMatchObject({ code: 'BAD_VALUE' });
    await expect(cache.get('packed')).rejects.toThrow('client.msgpack');
  });
});

describe('one KeyvShoal', () => {
  test.each([true, false])('serves several Keyvs apart, with useKeyPrefix %s', async (useKeyPrefix) => {
    const { bind } = Function.prototype;
    const store = new KeyvShoal(node.url);
    const keyvs = ['a', 'b', 'c'].map(
      (name) => new Keyv({ store, namespace: `${name}-${useKeyPrefix}`, useKeyPrefix }),
    );
    expect(Function.prototype.bind).toBe(bind);
    for (const cleared of keyvs) {
      await Promise.all(keyvs.map((keyv) => keyv.set('k', keyv.namespace)));
      await cleared.clear();
      for (const keyv of keyvs) {
        const entries: unknown[] = [];
        for await (const entry of keyv.iterator()) entries.push(entry);
        expect(entries).toEqual(keyv === cleared ? [] : [['k', keyv.namespace]]);
      }
    }
    await Promise.all([keyvs[0].disconnect(), keyvs[2].disconnect()]);
    expect(await keyvs[1].get('k')).toBe(keyvs[1].namespace);
    await keyvs[1].disconnect();
    await expect(store.client.get('k')).rejects.toMatchObject({ code: 'CLOSED' });
  });

  test('refuses to clear where it cannot tell them apart', async () => {
    const program = `import Keyv from 'keyv';
      import { KeyvShoal } from 'shoal-cache/keyv';
      Object.freeze(Function.prototype);
      const store = new KeyvShoal('${node.url}');
      const [first] = ['a', 'b'].map((namespace) => new Keyv({ store, namespace, throwOnErrors: true }));
      await first.clear().catch((error) => console.log(error.message));`;
    const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', program]);
    expect(stdout).toContain('give each its own KeyvShoal');
  });
});
