// Every answer here is also checked against openapi.yaml. The tests share one cluster, and the last ones kill it.
import { createHash, randomBytes } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { binaryEntry, keyList, thriftClient } from '../support/buck.js';
import { type Cluster, eventually, type RequestOptions } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { describedRoutes, descriptionText, expectDescribed } from '../support/openapi.js';

const AS_JSON = { headers: { accept: 'application/json' } };
const succeeded = new Set<string>();
let cluster: Cluster;

async function call(node: number, method: string, path: string, options: RequestOptions = {}) {
  const answer = await cluster.nodes[node].request(path, { method, ...options });
  const route = expectDescribed(method, path, answer);
  if (answer.status < 300) succeeded.add(route);
  return answer;
}

const at = (key: string) => `/v1/cache/${encodeURIComponent(key)}`;
const batch = (node, name, json) => call(node, 'POST', `/v1/cache/batch/${name}`, { json });
const list = async (node, query) => (await call(node, 'GET', `/v1/cache/keys?${new URLSearchParams(query)}`)).json;
const numbered = (count, prefix) => Array.from({ length: count }, (_, n) => `${prefix}${String(n).padStart(4, '0')}`);
const outcome = ({ status, json }) => [status, json.code];

beforeAll(async () => {
  cluster = await startEmbedded({ size: 3, spawned: [0], env: { SHOAL_AUTH_TOKEN: 'secret' } });
});
afterAll(() => cluster?.stop());

describe('one key', () => {
  test.each([0, 1, 2])(
    'a value written through node %d is read, listed and deleted through the others',
    async (first) => {
      const [second, third] = [(first + 1) % 3, (first + 2) % 3];
      const key = `round:${first}`;
      const { owners } = (await call(third, 'GET', `/v1/owners/${key}`)).json;
      expect(owners.toSorted()).toEqual(['node-1', 'node-2', 'node-3']);
      const stored = await call(first, 'PUT', at(key), { body: 'héllo' });
      expect(stored.json).toEqual({ key, stored: true, bytes: 6, node: `node-${first + 1}`, owners });
      for (const node of [second, third]) {
        expect((await call(node, 'GET', at(key))).text).toBe('héllo');
        expect((await list(node, { q: key })).keys).toEqual([key]);
      }
      const deleted = await call(second, 'DELETE', at(key));
      expect(deleted.json).toEqual({ key, deleted: true, node: `node-${second + 1}`, owners });
      for (const node of [third, first]) {
        expect((await call(node, 'GET', at(key))).json).toEqual({ error: 'key not found', code: 'NOT_FOUND' });
        expect((await call(node, 'HEAD', at(key))).status).toBe(404);
        expect((await list(node, { q: key })).keys).toEqual([]);
      }
    },
  );

  test.each([0, 1, 70_000, 4 * 1024 * 1024])('%d random bytes come back unchanged', async (size) => {
    const body = randomBytes(size);
    expect((await call(0, 'PUT', at('bytes'), { body })).json.bytes).toBe(size);
    expect((await call(1, 'GET', at('bytes'))).body.equals(body)).toBe(true);
    expect((await call(2, 'GET', at('bytes'), AS_JSON)).json.value === body.toString('base64')).toBe(true);
    expect((await call(2, 'HEAD', at('bytes'))).headers['content-length']).toBe(String(size));
  });

  test('a body over 4 MiB is refused', async () => {
    const answer = await call(0, 'PUT', at('large'), { body: Buffer.alloc(4 * 1024 * 1024 + 1) });
    expect(outcome(answer)).toEqual([413, 'BAD_REQUEST']);
  });

  test('any text is the same key in a path, a batch and a listing', async () => {
    const keys = [
      '.',
      '..',
      '__proto__',
      'constructor',
      '\0',
      'a\0b',
      '%',
      '%25',
      'a b',
      'a+b',
      'a/b',
      '/',
      '?#',
      '"\\',
    ];
    keys.push('a\r\nb', '\ufeffa', 'batch', 'Case', 'case', 'é', 'x'.repeat(1024), '😀'.repeat(1024));
    for (const key of keys) expect((await call(0, 'PUT', at(key), { body: key })).json.key).toBe(key);
    for (const key of keys) expect((await call(1, 'GET', at(key))).text).toBe(key);
    const { results } = (await batch(2, 'get', { keys })).json;
    expect(results.map(({ value }) => Buffer.from(value, 'base64').toString())).toEqual(keys);
    expect((await list(2, {})).keys).toEqual(expect.arrayContaining(keys));
    expect((await call(1, 'GET', '/v1/cache/a+b')).text).toBe('a+b');
    expect((await cluster.nodes[1].request('/V1/CACHE/Case/')).text).toBe('Case');
  });

  test('a key named keys is writable, but its GET is the listing', async () => {
    await call(0, 'PUT', '/v1/cache/keys', { body: 'mine' });
    expect((await list(1, { q: 'keys' })).keys).toEqual(['keys']);
    expect((await call(1, 'GET', '/v1/cache/%6Beys')).text).toBe('mine');
  });

  test('the envelope and HEAD agree, and a later write has a higher version', async () => {
    const { owners, ttl_ms } = (await call(0, 'PUT', '/v1/cache/meta?ttl=1h', { body: 'one' })).json;
    expect(ttl_ms).toBe(3_600_000);
    const { json } = await call(1, 'GET', at('meta'), AS_JSON);
    expect(json).toMatchObject({ key: 'meta', value: btoa('one'), origin: 'node-1', node: 'node-2', owners });
    expect(Math.abs(Date.parse(json.last_updated) - Date.now())).toBeLessThan(60_000);
    expect(Math.abs(Date.parse(json.expires_at) - Date.now() - ttl_ms)).toBeLessThan(60_000);
    const { headers } = await call(2, 'HEAD', at('meta'));
    expect(headers).toMatchObject({
      'x-cache-version': String(json.version),
      'x-cache-origin': 'node-1',
      'x-cache-last-updated': json.last_updated,
      'x-cache-owners': owners.join(','),
      'x-cache-node': 'node-3',
    });
    expect(Number(headers['x-cache-ttl-ms'])).toBeLessThanOrEqual(ttl_ms);

    await call(2, 'PUT', '/v1/cache/meta?ttl=0&consistency=all', { body: 'two' });
    const later = (await call(0, 'GET', '/v1/cache/meta?consistency=one', AS_JSON)).json;
    expect(later.version).toBeGreaterThan(json.version);
    expect([later.value, later.ttl_ms, later.expires_at]).toEqual([btoa('two'), undefined, undefined]);
  });

  test('a value expires however often it is read, and takes no other with it', async () => {
    await call(0, 'PUT', at('ttl:kept'), { body: 'v' });
    expect((await call(0, 'PUT', '/v1/cache/ttl:instant?ttl=1ns')).json.ttl_ms).toBe(1);
    await call(0, 'PUT', '/v1/cache/ttl:brief?ttl=.5s', { body: 'v' });
    await eventually(async () => (await call(1, 'GET', at('ttl:brief'))).status === 404);
    expect((await list(2, { q: 'ttl:' })).keys).toEqual(['ttl:kept']);
  });

  test.each([
    ['PUT', '/v1/cache/', 'empty'],
    ['GET', '/v1/owners/', 'empty'],
    ['PUT', '/v1/cache/%20%09', 'blank'],
    ['PUT', '/v1/cache/%', 'percent-encoded'],
    ['GET', '/v1/cache/%ED%A0%80', 'percent-encoded'],
    ['DELETE', `/v1/cache/${'x'.repeat(1025)}`, '1024'],
    ['PUT', '/v1/cache/k?ttl=5', 'duration'],
    ['PUT', '/v1/cache/k?ttl=-1s', 'negative'],
    ['GET', '/v1/cache/k?consistency=two', 'consistency'],
    ['GET', '/v1/cache/keys?q=[', 'glob'],
    ['GET', '/v1/cache/keys?limit=0', 'limit'],
    ['GET', '/v1/cache/keys?max=1.5', 'max'],
    ['GET', '/v1/cache/keys?cursor=-1', 'cursor'],
    ['GET', '/v1/me/can', 'capability'],
    ['GET', '/v1/me/can?capability=read', 'capability'],
  ])('bad input %# is 400 and names its cause', async (method, path, cause) => {
    const { status, json } = await call(0, method, path);
    expect([status, json]).toEqual([400, { code: 'BAD_REQUEST', error: expect.stringContaining(cause) }]);
  });
});

describe('batches', () => {
  test('results keep their order, a bad item fails alone, and the last put of a key wins', async () => {
    const good = [
      { key: 'b:twice', value: 'first' },
      { key: 'b:binary', value: 'AP8=', value_encoding: 'base64', ttl_ms: 600_000, unknown: 1 },
      { key: 'b:empty', value: null },
      { key: 'b:twice', value: 'last' },
    ];
    const bad = [
      { key: '' },
      { key: '\ud800' },
      { key: 'b:twice', value: 'AP8', value_encoding: 'base64' },
      { key: 'b:bad', value: 'A_8=', value_encoding: 'base64' },
      { key: 'b:bad', value: '\ud800' },
      { key: 'b:bad', ttl_ms: -1 },
    ];
    expect((await batch(0, 'put', { items: [...good, ...bad] })).json.results).toMatchObject([
      ...good.map(({ key }) => ({ key, stored: true })),
      ...bad.map(({ key }) => ({ key, stored: false, code: 'BAD_REQUEST' })),
    ]);
    const { results } = (await batch(1, 'get', { keys: ['b:twice', 'b:binary', 'b:empty', 'b:bad', '', 'b:twice'] }))
      .json;
    expect(results.map(({ found, value, ttl_ms }) => [found, value, ttl_ms > 0])).toEqual([
      [true, btoa('last'), false],
      [true, 'AP8=', true],
      [true, undefined, false],
      [false, undefined, false],
      [false, undefined, false],
      [true, btoa('last'), false],
    ]);
    const deletion = await batch(2, 'delete', { keys: ['b:twice', '', 'b:absent'] });
    expect(deletion.json.results.map(({ deleted }) => deleted)).toEqual([true, false, true]);
    expect((await list(0, { q: 'b:' })).keys).toEqual(['b:binary', 'b:empty']);
  });

  test('a missing list is an empty one, and a malformed body changes nothing', async () => {
    expect((await batch(0, 'get', {})).json).toEqual({ results: [], node: 'node-1' });
    const bodies = ['', '{', '[]', '{"items":{}}', Buffer.from('{"items":[{"key":"\xff"}]}', 'latin1')];
    for (const item of [1, { key: 1 }, { value: 1 }, { ttl_ms: '1' }, { ttl_ms: 0.5 }]) {
      bodies.push(JSON.stringify({ items: [{ key: 'untouched' }, item] }));
    }
    for (const body of bodies) expect((await call(0, 'POST', '/v1/cache/batch/put', { body })).status).toBe(400);
    expect((await batch(0, 'delete', { keys: [1] })).status).toBe(400);
    expect((await call(1, 'GET', at('untouched'))).status).toBe(404);
  });

  test('2,500 keys are written, read and paged through in order', async () => {
    const keys = numbered(2500, 'page/');
    await batch(0, 'put', { items: keys.toReversed().map((key) => ({ key, value: key })) });
    expect((await batch(1, 'get', { keys })).json.results.map(({ value }) => atob(value))).toEqual(keys);
    const pages = [];
    for (let cursor = '0'; cursor !== ''; cursor = pages.at(-1).next_cursor) {
      pages.push(await list(pages.length % 3, { q: 'page/', limit: 9999, cursor }));
    }
    expect(pages.map((page) => page.keys.length)).toEqual([500, 500, 500, 500, 500]);
    expect(pages.flatMap((page) => page.keys)).toEqual(keys);
    expect(await list(2, { q: 'page/', max: 3 })).toEqual({
      keys: keys.slice(0, 3),
      next_cursor: '',
      total_matched: 3,
      truncated: true,
      node: 'node-3',
    });
    expect(await list(2, { q: 'page/', cursor: 2500 })).toMatchObject({ keys: [], next_cursor: '', truncated: false });
    expect((await list(2, { q: 'p*/[12]?9[^0-8]', limit: 2 })).keys).toEqual(['page/1099', 'page/1199']);
    expect((await list(2, { q: 'page*' })).keys).toEqual([]);
  });
});

describe('the description', () => {
  test('every node gives the same partition table, and its own name', async () => {
    const { json, headers } = await call(0, 'GET', '/v1/partitions');
    const nodes = ['node-1', 'node-2', 'node-3'];
    expect(json).toEqual({ tenant: 'default', nodes, groups: [[0, 1, 2]], partitions: Array(4096).fill(0) });
    expect(headers['x-cache-node']).toBe('node-1');
    const again = await call(1, 'GET', '/v1/partitions', { headers: { 'if-none-match': headers.etag } });
    expect([again.status, again.text, again.headers['x-cache-node']]).toEqual([304, '', 'node-2']);
  });

  test('the caller is described, and only the open routes answer a stranger', async () => {
    expect((await call(0, 'GET', '/v1/me')).json).toEqual({
      id: 'default',
      scopes: ['read', 'write', 'admin'],
      capabilities: ['cache.read', 'cache.write', 'cache.admin'],
      tenant: 'default',
    });
    expect((await call(0, 'GET', '/v1/me/can?capability=cache.write')).json.allowed).toBe(true);
    const stranger = { headers: { authorization: 'Bearer wrong' } };
    expect((await call(0, 'GET', '/healthz', stranger)).text).toBe('ok');
    expect((await call(0, 'GET', '/v1/openapi.yaml', stranger)).text).toBe(descriptionText);
    for (const route of describedRoutes.filter((known) => !/^OPTIONS|healthz|\/up$|openapi/.test(known))) {
      const [method, path] = route.replace(/\{\w+\}/, 'abc').split(' ');
      expect((await call(0, method, path, stranger)).status, route).toBe(401);
    }
  });

  test.each(['/v8/artifacts', '/artifacts'])('%s answers as described, and out of reach of keys', async (base) => {
    const headers = { 'x-artifact-duration': '7', 'x-artifact-tag': 'dGFn', 'x-artifact-sha': 'abc' };
    await call(0, 'PUT', `${base}/feed?slug=acme`, { body: 'output', headers });
    expect((await call(1, 'GET', `${base}/feed?slug=acme`)).text).toBe('output');
    await call(2, 'HEAD', `${base}/feed?slug=acme`);
    expect((await call(2, 'GET', `${base}/dead?slug=acme`)).status).toBe(404);
    const { json } = await call(1, 'POST', `${base}?slug=acme`, { json: { hashes: ['feed', 'dead'] } });
    expect(json).toMatchObject({ feed: { size: 6 }, dead: null });
    await call(0, 'GET', `${base}/status`);
    await call(0, 'POST', `${base}/events`, {
      json: [{ sessionId: 's', source: 'LOCAL', event: 'HIT', hash: 'feed' }],
    });
    for (const rest of ['', '/status', '/events', '/feed']) await call(0, 'OPTIONS', `${base}${rest}`);
    expect((await list(0, { q: '*feed*' })).keys).toEqual([]);
  });

  test("Buck's routes answer as described", async () => {
    const body = Buffer.concat([keyList(['feed']), binaryEntry(['feed'], Buffer.from('output'))]);
    await call(0, 'PUT', '/artifacts/key', { body });
    expect((await call(1, 'GET', '/artifacts/key/feed', { headers: { range: 'bytes=-6' } })).text).toBe('output');
    const buck = thriftClient((path, options) => call(2, 'POST', path, options));
    expect(await buck.contains(['feed', 'dead'])).toEqual([true, false]);
  });

  test.each(['/nx/v1/cache', '/ccache', '/sccache', '/gradle', '/bazel/ac', '/bazel/cas'])(
    '%s answers as described',
    async (base) => {
      // An ActionResult with nothing but an exit code.
      const body = Buffer.from([0x20, 0]);
      const path = `${base}/${createHash('sha256').update(body).digest('hex')}`;
      expect((await call(0, 'PUT', path, { body })).status).toBe(200);
      for (const method of ['GET', 'HEAD', 'DELETE']) expect((await call(1, method, path)).status).toBe(200);
      expect((await call(2, 'GET', path)).status).toBe(404);
    },
  );

  test('every described route has answered with success', async () => {
    await call(0, 'GET', '/up');
    await call(0, 'GET', '/v1/scan');
    await call(0, 'GET', '/v1/count');
    await call(0, 'GET', '/v1/insights');
    await call(0, 'GET', '/v2/user');
    const { teams } = (await call(0, 'GET', '/v2/teams')).json;
    await call(0, 'GET', `/v2/teams/${teams[0].id}`);
    // Tuist's routes and the atomic ones are held to the description in their own tests. /v1/near only upgrades.
    expect(
      describedRoutes
        .filter((route) => !/ \/(api\/cache\/|v1\/(incr|touch|lease|purge|near))/.test(route))
        .filter((route) => !succeeded.has(route)),
    ).toEqual([]);
  });
});

describe('dead nodes', () => {
  test('from the moment one of three is killed, every read and write through the others succeeds', async () => {
    const earlier = numbered(200, 'earlier:');
    await batch(0, 'put', { items: earlier.map((key) => ({ key, value: key })) });
    await cluster.nodes[0].kill();
    await Promise.all(
      numbered(20, 'after:').map(async (key, index) => {
        const [writer, reader] = index % 2 ? [1, 2] : [2, 1];
        for (let round = 0; round < 10; round++) {
          expect((await call(writer, 'PUT', at(key), { body: `${round}` })).status).toBe(200);
          expect((await call(reader, 'GET', at(key))).text).toBe(`${round}`);
        }
        expect((await call(reader, 'DELETE', at(key))).status).toBe(200);
        expect((await call(writer, 'GET', at(key))).status).toBe(404);
      }),
    );
    for (const node of [1, 2]) {
      const { results } = (await batch(node, 'get', { keys: earlier })).json;
      expect(results.map(({ value }) => value)).toEqual(earlier.map((key) => btoa(key)));
      expect(await list(node, { q: 'earlier:', limit: 500 })).toMatchObject({
        keys: earlier,
        partial_nodes: ['node-1'],
      });
    }
    expect(outcome(await call(1, 'PUT', '/v1/cache/k?consistency=all'))).toEqual([503, 'UNAVAILABLE']);
  });

  test('the last node answers 503, unless it is asked for consistency=one', async () => {
    await call(2, 'PUT', at('last'), { body: 'v' });
    await cluster.nodes[1].kill();
    const answers = await Promise.all([
      call(2, 'GET', at('last')),
      call(2, 'GET', at('never written')),
      call(2, 'PUT', at('k')),
      call(2, 'DELETE', at('k')),
      call(2, 'GET', '/v1/cache/keys'),
      batch(2, 'get', { keys: ['last'] }),
      batch(2, 'put', { items: [{ key: 'k' }] }),
      batch(2, 'delete', { keys: ['k'] }),
    ]);
    expect(answers.map(outcome)).toEqual(answers.map(() => [503, 'UNAVAILABLE']));
    expect((await call(2, 'GET', '/v1/cache/last?consistency=one')).text).toBe('v');
    expect((await list(2, { q: 'last', consistency: 'one' })).keys).toEqual(['last']);
  });

  test('a node that restarts alone does not take its own empty store for the cluster', async () => {
    await cluster.nodes[2].kill();
    cluster.nodes[0].start();
    await cluster.nodes[0].waitListening();
    expect(outcome(await call(0, 'GET', '/v1/cache/keys'))).toEqual([503, 'UNAVAILABLE']);
  });
});
