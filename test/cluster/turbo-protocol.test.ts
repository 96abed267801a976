// Four nodes with three copies, so that every artifact also has a node that must forward.
import { once } from 'node:events';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { bytesOf, digestOf, KIB, MIB } from '../support/artifact-nodes.js';
import { type Answer, type Cluster, eventually, type TestNode } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import {
  at,
  CHUNKED,
  ENV,
  expectThrough,
  put,
  query,
  responseTo,
  SIZE_MAX,
  startRequest,
  TOKEN,
  write,
} from '../support/turbo-requests.js';

const KEPT = {
  'x-artifact-duration': '1234',
  'x-artifact-tag': 'c2lnbmF0dXJl+/=',
  'x-artifact-sha': 'abc123',
  'x-artifact-dirty-hash': 'def456',
};
let cluster: Cluster;
let nodes: TestNode[];

beforeAll(async () => {
  cluster = await startEmbedded({ size: 4, env: ENV });
  nodes = cluster.nodes;
});
afterAll(() => cluster?.stop());

function expectError(answer: Answer, status: number, code: string, message: RegExp) {
  const error = { code, message: expect.stringMatching(message) };
  expect([answer.status, answer.json]).toEqual([status, { ...error, error }]);
}

describe('routes', () => {
  test.each(['/v8/artifacts', '/artifacts', '//v8/artifacts', '///artifacts'])('%s has them all', async (prefix) => {
    const [node] = nodes;
    const options = { method: 'PUT', body: prefix, headers: { 'x-unknown': '1' } };
    const stored = await node.request(`${prefix}/01?slug=acme&unknown=1`, options);
    expect([stored.status, stored.json]).toEqual([200, { urls: [node.apiUrl + at('01')] }]);
    expect((await node.request(`${prefix}/01?slug=acme`)).text).toBe(prefix);
    expect((await node.request(`${prefix}/status`)).json).toEqual({ status: 'enabled' });
    const found = await node.request(`${prefix}?slug=acme`, { json: { hashes: ['01'] } });
    expect(found.json['01'].size).toBe(prefix.length);
    const events = [{ sessionId: crypto.randomUUID(), source: 'LOCAL', event: 'HIT', hash: '01', duration: 3 }];
    expect((await node.request(`${prefix}/events`, { json: events })).status).toBe(200);
  });

  test('linking finds a user and teams', async () => {
    const text = expect.any(String);
    expect((await nodes[0].request('//v2/user')).json.user).toMatchObject({ id: text, username: text, email: text });
    const team = (await nodes[0].request('/v2/teams/team_default')).json;
    expect(team).toMatchObject({ id: 'team_default', slug: 'default', membership: { role: 'MEMBER' } });
    await nodes[1].request('/v8/artifacts/aa?slug=linked', { method: 'PUT', body: 'x' });
    const linked = { ...team, id: 'team_linked', slug: 'linked', name: 'linked' };
    expect((await nodes[0].request('/v2/teams?limit=100')).json.teams).toEqual(expect.arrayContaining([team, linked]));
  });

  test('linking finds a team that has only missed, through another node', async () => {
    await nodes[1].request('/v8/artifacts/aa?slug=asked');
    const slugs = async () => (await nodes[0].request('/v2/teams')).json.teams.map(({ slug }) => slug);
    await eventually(async () => expect(await slugs()).toContain('asked'));
  });

  test.each(['/v8/artifacts/01', '//artifacts/events'])('a preflight of %s needs no team', async (path) => {
    const { status, headers } = await nodes[0].request(path, { method: 'OPTIONS' });
    expect([status, headers.location]).toEqual([204, undefined]);
    expect(headers['access-control-allow-headers']?.split(', ')).toEqual(
      expect.arrayContaining(['Authorization', 'Content-Type', 'User-Agent', ...Object.keys(KEPT)]),
    );
  });

  test("a team's slug and id reach the same artifacts, and no other team's", async () => {
    await put(nodes[0], '02', 'of acme');
    await nodes[0].request('/v8/artifacts/02', { method: 'PUT', body: 'of the default team' });
    const get = (team: string) => nodes[1].request(`/v8/artifacts/02?${team}`);
    for (const team of ['slug=acme', 'teamId=team_acme', 'teamId=team_acme&slug=acme']) {
      expect((await get(team)).text).toBe('of acme');
    }
    expect((await get('')).text).toBe('of the default team');
    expect((await get('slug=rival')).status).toBe(404);
  });

  test('an idle connection is promised two minutes', async () => {
    const { headers } = await nodes[0].request('/v8/artifacts/status');
    expect(Number(/timeout=(\d+)/.exec(String(headers['keep-alive']))?.[1])).toBeGreaterThanOrEqual(120);
  });
});

describe('the fast lane', () => {
  const plain = (method: string, path: string, token = TOKEN) =>
    `${method} ${path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${token}\r\n\r\n`;

  async function pipeline(node: TestNode, requests: string[]): Promise<string> {
    const bytes = await buffer(connect(node.ports.api, '127.0.0.1').end(requests.join('')));
    return bytes.toString('latin1').replace(/Date: .*\r\n/g, '');
  }

  test('answers pipelined reads to the byte as koa does, through owners and others', async () => {
    const sizes = [0, 10 * KIB, 64 * KIB, 64 * KIB + 1, 2 * MIB];
    for (const size of sizes) await put(nodes[0], `lane${size}`, Buffer.alloc(size, `${size},`), KEPT);
    const paths = [...sizes.map((size) => at(`lane${size}`)), at('absent'), '/artifacts/01?slug=%00'];
    const requests = ['GET', 'HEAD'].flatMap((method) => [
      ...paths.map((path) => plain(method, path)),
      plain(method, at('lane0'), 'wrong'),
      plain(method, at('lane0') + '&a'.repeat(64)),
    ]);
    const statuses = [200, 200, 200, 200, 200, 404, 400, 401, 400];
    for (const node of nodes) {
      const byLane = await pipeline(node, requests);
      expect(byLane.match(/(?<=HTTP\/1\.1 )\d+/g)?.map(Number)).toEqual([...statuses, ...statuses]);
      // A route that the lane lacks gives the connection to koa for good.
      const byKoa = await pipeline(node, [plain('GET', '/healthz'), ...requests]);
      // Each error has an id of its own, on either side of its length.
      const ids = /(Content-Length: \d+\s+)?X-Request-Id: \S+\s+(Content-Length: \d+\s+)?/g;
      const shorten = (text: string) =>
        text.replace(ids, 'X-Request-Id\n$1$2').replace(/[\d,]{1000,}/g, (body) => digestOf(Buffer.from(body)));
      expect(shorten(byLane)).toBe(shorten(byKoa.slice(byKoa.indexOf('HTTP/1.1', 1))));
    }
  });
});

describe('artifacts', () => {
  const bodies = [0, 1, 10 * KIB, 100 * KIB, 256 * KIB, 3 * MIB + 1].flatMap((size) => [
    { size, chunked: false },
    { size, chunked: true },
  ]);

  test.each(bodies)('$size bytes (chunked: $chunked) come back through every node', async ({ size, chunked }) => {
    const hash = `${size}${chunked}`;
    const body = bytesOf(hash, size);
    const sent = { ...KEPT, 'x-artifact-client-ci': 'ci', ...(chunked ? CHUNKED : {}) };
    expect((await put(nodes[size % 4], hash, body, sent)).status).toBe(200);
    await expectThrough(nodes, hash, body);
    const expected = { ...KEPT, 'content-length': String(size), 'content-type': 'application/octet-stream' };
    for (const node of nodes) {
      for (const method of ['GET', 'HEAD']) {
        const { status, headers } = await node.request(at(hash), { method, headers: { 'accept-encoding': 'gzip' } });
        expect([status, headers]).toMatchObject([200, expected]);
        expect([headers['content-encoding'], headers['x-artifact-client-ci']]).toEqual([undefined, undefined]);
      }
    }
  });

  test('a later upload replaces body and metadata together', async () => {
    await put(nodes[0], '03', 'first', KEPT);
    await put(nodes[1], '03', 'second');
    for (const node of nodes) {
      const { text, headers } = await node.request(at('03'));
      expect([text, Object.keys(KEPT).filter((name) => name in headers)]).toEqual(['second', []]);
    }
  });

  test.each([{ 'content-length': 20 * MIB }, CHUNKED])('a cut upload with %o changes nothing', async (headers) => {
    await put(nodes[0], '04', 'older');
    for (const hash of ['04', 'never']) {
      const upload = startRequest(nodes[1], 'PUT', hash, headers);
      await write(upload, Buffer.alloc(12 * MIB));
      expect((await nodes[2].request(at('never'), { method: 'HEAD' })).status).toBe(404);
      upload.destroy();
    }
    await expectThrough(nodes, '04', Buffer.from('older'));
    expectError(await nodes[1].request(at('never')), 404, 'not_found', /no artifact/);
  });

  test('of racing writers one wins whole, and readers never see a mixture or a miss', async () => {
    const upload = (node: TestNode, seed: string) => {
      const body = bytesOf(seed, 2 * MIB);
      return put(node, '05', body, { 'x-artifact-tag': digestOf(body) });
    };
    const check = async (node: TestNode) => {
      const { body, headers } = await node.request(at('05'));
      expect(digestOf(body)).toBe(headers['x-artifact-tag']);
      return digestOf(body);
    };
    await upload(nodes[0], 'first');
    const race = async (node: TestNode) => {
      for (let round = 0; round < 3; round++) await Promise.all([upload(node, node.id + round), check(node)]);
    };
    await Promise.all(nodes.map(race));
    expect(new Set(await Promise.all(nodes.map(check))).size).toBe(1);
  });

  test('a query has an entry for every hash, and agrees with 300 checks at once', async () => {
    await put(nodes[0], 'full', 'twelve bytes', KEPT);
    await put(nodes[0], '__proto__', '');
    const { text } = await query(nodes[1], ['full', '__proto__', 'absent']);
    const full = { size: 12, taskDurationMs: 1234, tag: KEPT['x-artifact-tag'], sha: 'abc123', dirtyHash: 'def456' };
    expect(Object.entries(JSON.parse(text))).toEqual([
      ['full', full],
      ['__proto__', { size: 0, taskDurationMs: 0 }],
      ['absent', null],
    ]);

    const hashes = Array.from({ length: 300 }, (_, index) => `b${index}`);
    await Promise.all(hashes.map((hash, index) => index % 3 > 0 && put(nodes[0], hash, hash)));
    const entries = (await query(nodes[2], hashes)).json;
    const checks = await Promise.all(hashes.map((hash) => nodes[3].request(at(hash), { method: 'HEAD' })));
    for (const [index, hash] of hashes.entries()) {
      const expected = index % 3 > 0 ? [200, { size: hash.length, taskDurationMs: 0 }] : [404, null];
      expect([checks[index].status, entries[hash]]).toEqual(expected);
    }
  });
});

describe('errors', () => {
  test.each([undefined, 'Bearer wrong'])('the token %s gets 401', async (token) => {
    const headers = { authorization: token };
    for (const path of [at('01'), '//artifacts/status', '/v2/user']) {
      expectError(await nodes[0].request(path, { headers }), 401, 'unauthorized', /credentials/);
    }
    expectError(await put(nodes[0], '01', Buffer.alloc(8 * MIB), headers), 401, 'unauthorized', /credentials/);
  });

  test('unknown routes and methods have both shapes too', async () => {
    expectError(await nodes[0].request('/v8/artifacts/a/b'), 404, 'not_found', /no such route/);
    expectError(await nodes[0].request(at('01'), { method: 'DELETE' }), 405, 'bad_request', /GET, HEAD, PUT/);
  });

  test.each([
    ['x-artifact-duration', '1.5'],
    ['x-artifact-duration', '-1'],
    ['x-artifact-duration', '1e3'],
    ['x-artifact-duration', ''],
    ['x-artifact-tag', 'x'.repeat(601)],
    ['x-artifact-sha', 'a\tb'],
  ])('a malformed %s gets 400 and changes nothing (%#)', async (name, value) => {
    await put(nodes[0], '06', 'older');
    expectError(await put(nodes[0], '06', 'newer', { [name]: value }), 400, 'bad_request', new RegExp(name));
    expect((await nodes[1].request(at('06'))).text).toBe('older');
  });

  test.each([
    ['/v8/artifacts', '{"hashes":', /JSON/],
    ['/v8/artifacts', 'null', /hashes/],
    ['/v8/artifacts', '{"hashes":[1]}', /a hash is text/],
    ['/v8/artifacts?slug=a%00b', '{"hashes":[]}', /team/],
    ['/v8/artifacts/events', '[', /JSON/],
    ['/v8/artifacts/events', '[null]', /array of events/],
  ])('%s refuses %s', async (path, body, message) => {
    expectError(await nodes[0].request(path, { body }), 400, 'bad_request', message);
  });

  test.each([{}, CHUNKED])('a client that sends all of too large a body with %o then reads 413', async (framing) => {
    const body = Buffer.alloc(SIZE_MAX + 20 * MIB);
    const upload = startRequest(nodes[0], 'PUT', 'huge', framing);
    const response = responseTo(upload);
    await once(upload.end(body), 'finish');
    expect((await response).statusCode).toBe(413);
    expect(JSON.parse((await (await response).toArray()).join('')).error.message).toContain(String(SIZE_MAX));
    expect((await nodes[1].request(at('huge'))).status).toBe(404);
  });
});

test('none of this was logged as an error', () => {
  const errors = nodes.flatMap((node) => node.logs()).filter(({ level }) => level === 'error' || level === 50);
  expect(errors).toEqual([]);
});
