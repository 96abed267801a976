import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { Packr } from 'msgpackr';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { SOCKETS_MAX } from '../../src/client/endpoint.js';
import { type ClientOptions, ShoalClient } from '../../src/client/index.js';
import { createAuthority } from '../support/certificates.js';
import { type Cluster, eventually } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';

const TOKEN = 'client-secret';
const VALUE_BYTES_MAX = 300_000;
const packr = new Packr({ useRecords: false, int64AsType: 'number' });

let cluster: Cluster;
let cache: ShoalClient;
const urls = () => cluster.nodes.map((node) => node.apiUrl);
const connect = (options: ClientOptions = {}) =>
  new ShoalClient({ urls: urls(), token: TOKEN, timeout: 60_000, ...options });
const range = (count: number) => Array.from({ length: count }, (_, index) => index);

beforeAll(async () => {
  cluster = await startEmbedded({
    spawned: [2],
    env: { SHOAL_AUTH_TOKEN: TOKEN, SHOAL_MAX_VALUE_SIZE: String(VALUE_BYTES_MAX) },
    // The addon is an optional dependency.
    nodeEnv: (index) => (index === 2 ? { MSGPACKR_NATIVE_ACCELERATION_DISABLED: 'true' } : {}),
  });
  cache = connect();
});
afterAll(() => cluster?.stop());

function gate<T = void>() {
  let open!: (value: T) => void;
  const opened = new Promise<T>((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

/** Passes requests to the first node and notes their paths. Where `lose` says so, the answer is lost on its way back. */
async function relay(lose = (_path: string) => false, tls?: object) {
  const paths: string[] = [];
  const pass = async (request: IncomingMessage, response: ServerResponse) => {
    const body = Buffer.concat(await request.toArray());
    const path = request.url as string;
    if (body.toString() !== '{}') paths.push(path);
    const answer = await cluster.nodes[0].request(path, { method: request.method, headers: request.headers, body });
    if (lose(path)) response.destroy();
    else response.writeHead(answer.status, answer.headers).end(answer.body);
  };
  return { paths, url: await serve(pass, tls) };
}

async function serve(handler: RequestListener, tls?: object) {
  const server = (tls ? createSecureServer(tls, handler) : createServer(handler)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http${tls ? 's' : ''}://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

async function runModule(source: string) {
  const env = { ...process.env, FORCE_COLOR: undefined, SHOAL_URLS: urls().join(','), SHOAL_AUTH_TOKEN: TOKEN };
  // Under the time for which idle connections are kept, so a process that they held would fail.
  const options = { env, timeout: 25_000 };
  return (await promisify(execFile)(process.execPath, ['--input-type=module', '-e', source], options)).stdout;
}

describe('batches', () => {
  const post = async (name: string, fields: object, headers = {}) => {
    const types = { 'content-type': 'application/msgpack', accept: 'application/msgpack', ...headers };
    return cluster.nodes[0].request(`/v1/cache/batch/${name}`, { body: packr.pack(fields), headers: types });
  };

  test.each([10, 200_000])('MessagePack has the fields of JSON, with values of %i bytes', async (size) => {
    const value = randomBytes(size);
    const items = [{ key: 'm1', value }, { key: 'm2' }, { key: 'm3', tags: ['a,b'] }];
    expect(packr.unpack((await post('put', { items })).body).results).toMatchObject([
      { key: 'm1', stored: true, bytes: size },
      { key: 'm2', stored: true },
      { key: 'm3', stored: false, code: 'BAD_REQUEST', error: expect.stringMatching(/comma/) },
    ]);
    const keys = ['m1', 'm2', 'm3', 'm1'];
    const json = JSON.parse((await post('get', { keys }, { accept: undefined })).body.toString());
    const answer = await post('get', { keys });
    expect(answer.headers['content-type']).toBe('application/msgpack');
    const { results, node } = packr.unpack(answer.body);
    expect(results[0].value.equals(value)).toBe(true);
    for (const hit of results.filter((result) => result.found)) {
      Object.assign(hit, { value: hit.value?.toString('base64'), value_encoding: 'base64' });
    }
    expect({ results, node }).toEqual(json);
  });

  test.each([0, 2])('node %i keeps the byte-order mark at the start of a key or a value', async (index) => {
    const client = connect({ urls: urls()[index] });
    const texts = [0, 61, 62, 300].map((length) => `\ufeff${String(index).repeat(length)}`);
    await Promise.all(texts.map((text) => client.text.set(text, text)));
    for (const text of texts) {
      expect((await cluster.nodes[1].request(`/v1/cache/${encodeURIComponent(text)}`)).body).toEqual(Buffer.from(text));
    }
    expect(await Promise.all(texts.map((text) => client.text.get(text)))).toEqual(texts);
  });

  test('a write after its deadline changes nothing, unless the clock is that of another node', async () => {
    const [ms, id] = String((await post('delete', {})).headers['x-cache-clock']).split(' ');
    const items = [{ key: 'late', value: '1' }];
    expect((await post('put', { items }, { 'x-cache-deadline': `${Number(ms) - 1} ${id}` })).status).toBe(503);
    expect((await post('put', { items }, { 'x-cache-deadline': 'soon' })).status).toBe(400);
    expect(await cache.has('late')).toBe(false);
    expect((await post('put', { items }, { 'x-cache-deadline': '0 other' })).status).toBe(200);
  });

  test('the calls of one tick share a request, up to a bound', async () => {
    const { url, paths } = await relay();
    const client = connect({ urls: url });
    await Promise.all(range(300).map((index) => client.set(`tick:${index}`, index)));
    const values = await Promise.all(range(1200).map((index) => client.get(`tick:${index % 300}`)));
    expect(values).toEqual(range(1200).map((index) => index % 300));
    expect(paths.map((path) => path.split('/').at(-1))).toEqual(['put', 'get', 'get']);
  });

  test('calls for one key keep their order', async () => {
    const key = 'ordered';
    const calls = [cache.get(key), cache.set(key, 1), cache.set(key, 2), cache.set(key, 3), cache.get(key)];
    calls.push(cache.incr(key), cache.incr(key), cache.delete(key), cache.has(key), cache.set(key, 9), cache.get(key));
    expect((await Promise.all(calls)).filter((result) => result !== undefined)).toEqual([3, 4, 5, false, 9]);
    await Promise.all([cache.set(key, 1), cache.set(key, 2), cache.purge({ prefix: key })]);
    expect(await cache.has(key)).toBe(false);
  });

  test('a bad item fails only itself', async () => {
    await cache.text.set('not-json', '{');
    const outcomes = await Promise.allSettled([
      cache.set('good:1', 1),
      cache.bytes.set('huge', Buffer.alloc(VALUE_BYTES_MAX + 1)),
      cache.set('', 1),
      cache.set('\ud800', 1),
      cache.set('bad', 1, { tags: ['x'.repeat(500)] }),
      cache.set('bad', 1, { ttl: Number.NaN }),
      cache.set('bad', undefined),
      cache.get('not-json'),
      cache.set('good:2', 2),
      cache.get('good:1'),
    ]);
    expect(outcomes.map((outcome) => outcome.reason?.code ?? outcome.value)).toEqual([
      undefined,
      ...Array(6).fill('BAD_REQUEST'),
      'BAD_VALUE',
      undefined,
      1,
    ]);
  });
});

describe('calls', () => {
  test('bytes are kept as they were at the call, and an empty value is no miss', async () => {
    const bytes = Uint8Array.of(0, 255, 128);
    const stored = Promise.all([cache.bytes.set('bytes', bytes), cache.text.set('empty', '')]);
    bytes.fill(1);
    await stored;
    expect(await cache.bytes.get('bytes')).toEqual(Buffer.of(0, 255, 128));
    expect(await cache.text.getOrLoad('empty', () => 'loaded')).toBe('');
  });

  test('a tag is the same by every way of writing', async () => {
    const tags = ['é 100%'];
    await Promise.all([
      cache.set('t1', 1, { tags }),
      cache.add('t2', 1, { tags }),
      cache.getOrLoad('t3', () => 1, { tags }),
    ]);
    await cache.purge({ tag: tags[0] });
    expect(await Promise.all(['t1', 't2', 't3'].map((key) => cache.has(key)))).toEqual([false, false, false]);
  });

  test('keys walks past a page, and takes its prefix as plain text', async () => {
    const keys = range(5100).map((index) => `walk[*]/${String(index).padStart(4, '0')}`);
    await Promise.all([...keys, 'walk-other'].map((key) => cache.set(key, 0)));
    const listed: string[] = [];
    for await (const key of cache.keys({ prefix: 'walk[*]' })) listed.push(key);
    expect(listed).toEqual(keys);
  });

  test('refusals name their cause', async () => {
    await expect(connect({ token: 'wrong' }).set('a', 1)).rejects.toMatchObject({ code: 'UNAUTHORIZED', status: 401 });
    await cache.set('word', 'one');
    await expect(cache.incr('word')).rejects.toThrow(/not an integer/);
    await expect(cache.purge({ prefix: '' })).rejects.toThrow(/not empty/);
    expect(() => new ShoalClient('localhost:8080')).toThrow(/http:\/\//);
  });

  test('close lets calls under way end, and refuses later ones', async () => {
    const client = connect();
    const calls = Promise.all([client.set('closing', 1), client.incr('closing')]);
    await client.close();
    expect(await calls).toEqual([undefined, 2]);
    await expect(client.get('closing')).rejects.toMatchObject({ code: 'CLOSED' });
  });

  test('close lets a load store its value, or give its lease up', async () => {
    const client = connect();
    const loads = Promise.allSettled([
      client.getOrLoad('closing:loads', () => 1),
      client.getOrLoad('closing:throws', () => Promise.reject('no database'), { leaseTtl: 60_000 }),
    ]);
    await client.close();
    expect(await loads).toMatchObject([{ value: 1 }, { reason: 'no database' }]);
    expect([await cache.get('closing:loads'), (await cache.lease('closing:throws')).state]).toEqual([1, 'granted']);
    await expect(client.getOrLoad('closing:loads', () => 2)).rejects.toMatchObject({ code: 'CLOSED' });
  });

  test('a password in a URL may hold a percent sign', async () => {
    const url = await serve(({ headers }, response) => response.end(JSON.stringify({ value: headers.authorization })));
    const client = new ShoalClient(url.replace('//', '//ada:100%;%40@'));
    expect(await client.incr('echo')).toBe(`Basic ${btoa('ada:100%;@')}`);
  });

  test('a time-out or a signal ends one call and leaves the others', async () => {
    const held = await cache.lease('held', { ttl: 60_000 });
    expect([held.state, (await cache.lease('held')).state]).toEqual(['granted', 'busy']);
    const abort = new AbortController();
    const [aborted, patient] = [{ signal: abort.signal }, {}].map((options) =>
      cache.getOrLoad('held', () => 'own', options),
    );
    await expect(cache.lease('held', { wait: 30_000, timeout: 100 })).rejects.toMatchObject({ code: 'TIMEOUT' });
    const unsent = cache.set('unsent', 1, { signal: abort.signal });
    abort.abort(new Error('enough'));
    await Promise.all([aborted, unsent].map((call) => expect(call).rejects.toThrow('enough')));
    expect(await held.fill('filled')).toBe(true);
    expect([await patient, await cache.has('unsent')]).toEqual(['filled', false]);
  });

  test('TLS trusts the given authority and shows a certificate', async () => {
    const authority = await createAuthority();
    onTestFinished(() => authority.remove());
    const { cert, key } = await authority.issue();
    const tls = { ca: authority.cert, cert, key };
    const { url } = await relay(undefined, { ...tls, requestCert: true });
    expect(await connect({ urls: url, tls }).incr('secure')).toBe(1);
    await expect(connect({ urls: url }).get('secure')).rejects.toThrow(/certificate/);
  });
});

describe('a token function', () => {
  test('is asked once for many calls, and again when its token is refused', async () => {
    const tokens = ['expired', TOKEN];
    let asks = 0;
    const client = connect({ token: async () => tokens[asks++] });
    expect(asks).toBe(0);
    const counts = await Promise.all(range(20).map((index) => client.incr(`renewed:${index}`)));
    await client.set('renewed', 1);
    expect([counts, asks]).toEqual([Array(20).fill(1), 2]);
  });

  test('that keeps giving a wrong token is not asked at every call', async () => {
    let asks = 0;
    const client = connect({ token: () => `wrong-${asks++}` });
    for (const _ of range(40)) await expect(client.get('a')).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
    expect(asks).toBeLessThan(40);
  });

  test.each([
    [() => Promise.reject(new Error('no issuer')), /token function failed: no issuer/],
    [() => undefined, /must give a string/],
    [() => 'secret\n', /must give a string/],
  ])('that fails says so, and is asked again', async (fail, message) => {
    let token = fail;
    const client = connect({ token: () => token() });
    const failure = { code: 'NO_TOKEN', message: expect.stringMatching(message), outcome: undefined };
    await expect(client.set('no-token', 1)).rejects.toMatchObject(failure);
    token = () => TOKEN;
    expect(await client.has('no-token')).toBe(false);
  });
});

test('hits, misses, loads and errors are counted, and a listener that throws harms nothing', async () => {
  const client = connect();
  const heard: string[] = [];
  client.on('warning', (message) => heard.push(message));
  client.on('error', (error) => {
    heard.push(error.code);
    throw new Error('oops');
  });
  await client.getOrLoad('counted', () => 'text');
  await Promise.all([client.get('counted'), client.has('counted'), client.getEntry('uncounted')]);
  await expect(client.incr('counted')).rejects.toThrow(/not an integer/);
  expect(client.stats()).toMatchObject({ hits: 2, misses: 2, loads: 1, errors: 1, outages: 0 });
  expect(heard).toEqual(['BAD_REQUEST', 'a listener for "error" threw: Error: oops']);
});

describe('getOrLoad', () => {
  test('loads once for many callers in many clients', async () => {
    let loads = 0;
    const clients = urls().map((url) => connect({ urls: url }));
    const values = await Promise.all(range(60).map((index) => clients[index % 3].getOrLoad('cold', () => ++loads)));
    expect([new Set(values), loads]).toEqual([new Set([1]), 1]);
  });

  test('gives the lease up if the loader throws or has nothing', async () => {
    const options = { leaseTtl: 60_000, timeout: 30_000 };
    await expect(cache.getOrLoad('fails', () => Promise.reject(new Error('no database')), options)).rejects.toThrow(
      'no database',
    );
    expect(await connect().getOrLoad('fails', () => undefined, options)).toBeUndefined();
    expect(await connect().getOrLoad('fails', () => 'later', options)).toBe('later');
  });

  test('a load that a delete overtook serves its caller, but neither the cache nor a later caller', async () => {
    const [started, loaded] = [gate(), gate<string>()];
    const early = cache.getOrLoad('overtaken', () => {
      started.open();
      return loaded.opened;
    });
    await started.opened;
    await connect().delete('overtaken');
    const late = cache.getOrLoad('overtaken', () => 'new');
    await cache.has('overtaken');
    loaded.open('old');
    expect([await early, await late, await cache.get('overtaken')]).toEqual(['old', 'new', 'new']);
  });
});

describe('the package', () => {
  test('the examples in the manual print what they say, and their process ends by itself', async () => {
    const blocks = [...readFileSync('docs/apps/client.md', 'utf8').matchAll(/```js\n(.*?)```/gs)];
    const source = blocks.map((block) => block[1]).join('');
    const promised = [...source.matchAll(/console\.log.*; \/\/ (.*)/g)].map((line) => line[1]);
    expect(promised.length).toBe(source.split('console.log').length - 1);
    expect(promised.length).toBeGreaterThanOrEqual(8);
    expect((await runModule(source)).trim().split('\n')).toEqual(promised);
  });

  test("the README's example prints what it says", async () => {
    const [, source, promised] = /```js\n(.*; \/\/ (.*?)\n)```/s.exec(readFileSync('README.md', 'utf8'));
    const signedIn = `'${urls()[0]}', token: '${TOKEN}'`;
    expect(await runModule(source.replace(/'http:.*?'/, signedIn))).toBe(`${promised}\n`);
  });

  test('importing it loads none of the server, and its types are there', async () => {
    const hook = `import { writeSync } from 'node:fs';
      export const load = (url, context, next) => (writeSync(1, url + '\\n'), next(url, context));`;
    const loaded = await runModule(`import { register } from 'node:module';
      register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hook)}`)});
      await import('shoal-cache/client');
      await import('shoal-cache/keyv');`);
    const files = loaded.split('\n').filter((url) => url.startsWith('file:'));
    expect(files.filter((url) => !/\/dist\/src\/client\/|\/node_modules\/(msgpackr|lru-cache|ws)\//.test(url))).toEqual(
      [],
    );
    const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
    for (const name of ['./client', './keyv']) {
      expect(files.some((url) => url.endsWith(exports[name].default.slice(1)))).toBe(true);
      expect(readFileSync(exports[name].types, 'utf8')).toContain('ShoalClient');
    }
  });
});

describe('failures', () => {
  test('when an answer is lost, a set is sent again, but an increment or a conditional write is not', async () => {
    const seen = new Set<string>();
    const { url, paths } = await relay((path) => !seen.has(path) && Boolean(seen.add(path)));
    const client = connect({ urls: url });
    await client.set('lost', 10);
    await expect(client.incr('lost')).rejects.toMatchObject({ code: 'UNAVAILABLE', outcome: 'unknown' });
    await expect(client.add('lost-add', 1)).rejects.toMatchObject({ outcome: 'unknown' });
    expect(paths).toHaveLength(4);
    expect([await client.get('lost'), await client.get('lost-add')]).toEqual([11, 1]);
  });

  test.each([200, 503])('a write whose outcome a node calls unknown, in a %i, is not sent again', async (status) => {
    let puts = 0;
    const results = [{ key: 'a', stored: false, code: 'UNAVAILABLE', error: 'evicted', outcome: 'unknown' }];
    const url = await serve((request, response) => {
      if (request.url?.endsWith('/put')) puts++;
      response.writeHead(status).end(status === 200 ? packr.pack({ results }) : JSON.stringify(results[0]));
    });
    await expect(connect({ urls: url }).set('a', 1)).rejects.toMatchObject({ code: 'UNAVAILABLE', outcome: 'unknown' });
    expect(puts).toBe(1);
  });

  test('a refusal leaves the outcome unknown only if an earlier try was not answered', async () => {
    let puts = 0;
    const url = await serve((request, response) => {
      if (request.url?.endsWith('/put') && ++puts === 1) response.destroy();
      else response.writeHead(401).end('{"error":"the token has expired","code":"UNAUTHORIZED"}');
    });
    const client = connect({ urls: url });
    await expect(client.set('a', 1)).rejects.toMatchObject({ code: 'UNAUTHORIZED', outcome: 'unknown' });
    await expect(client.set('a', 1)).rejects.toMatchObject({ code: 'UNAUTHORIZED', outcome: undefined });
    await expect(cache.set('a', 1, { tags: ['a,b'] })).rejects.toMatchObject({ outcome: undefined });
  });

  test.each([200, 404])("another server's page with status %i is no success and no miss", async (status) => {
    const client = connect({ urls: await serve((_request, response) => response.writeHead(status).end('<html>')) });
    const outcomes = await Promise.allSettled([
      client.get('a'),
      client.set('b', 1),
      client.add('c', 1),
      client.deleteVersion('d', 1),
      client.incr('e'),
      client.touch('f', 1),
      client.purge({ tag: 'g' }),
      client.keys().next(),
    ]);
    expect(outcomes.map((outcome) => outcome.reason?.code)).toEqual(Array(8).fill('BAD_REPLY'));
  });

  test('an answer that is longer than any of a node is cut off, and not kept', async () => {
    const chunk = Buffer.alloc(1024 * 1024);
    const url = await serve((_request, response) => Readable.from(Array(200).fill(chunk)).pipe(response));
    await expect(connect({ urls: url }).incr('a')).rejects.toThrow('its answer is over 134217728 bytes long');
  });

  async function withSilentNode() {
    const unanswered: string[] = [];
    const silent = await serve((request) => unanswered.push(request.url as string));
    const working = await serve((_request, response) => response.end('{"value":1}'));
    const abort = new AbortController();
    onTestFinished(() => abort.abort());
    const client = connect({ urls: [silent, working], attemptTimeout: 500 });
    const counted: number[] = [];
    const count = (key: number) =>
      client.incr(String(key), { signal: abort.signal }).then(
        () => counted.push(key),
        () => {},
      );
    return { unanswered, counted, count };
  }

  test('a node that leaves an increment unanswered gets no more calls', async () => {
    const { unanswered, counted, count } = await withSilentNode();
    range(2).forEach(count);
    await eventually(() => counted.length === 1 && unanswered.includes('/v1/cache/batch/delete'), 20_000);
    await Promise.all([2, 3, 4, 5].map(count));
    expect([counted.length, unanswered.filter((path) => path.includes('incr')).length]).toEqual([5, 1]);
  });

  test("calls that wait for a hung node's sockets move on", async () => {
    const { counted, count } = await withSilentNode();
    range(2 * SOCKETS_MAX + 20).forEach(count);
    await eventually(() => counted.length >= SOCKETS_MAX + 20, 20_000);
  });
});
