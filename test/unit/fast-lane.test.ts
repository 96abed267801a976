// The same bytes go to two listeners over the real routes, one with the lane and one without.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { UnavailableError } from '../../src/base/errors.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { Values } from '../../src/kv/service.js';
import type { Found } from '../../src/kv/types.js';
import { createApp, wrapApp } from '../../src/net/http/app.js';
import { LANE_HEAD_BYTES_MAX } from '../../src/net/http/lane/head.js';
import { createMatcher } from '../../src/net/http/lane/matcher.js';
import { createListener } from '../../src/net/http/listener.js';
import { returnIdOnError } from '../../src/net/http/reply-id.js';
import { createRouter } from '../../src/net/http/router.js';
import { restRoutes } from '../../src/protocols/rest/api.js';
import { createAuthenticator } from '../support/authenticator.js';
import { replicatedBy, servicesOf } from '../support/fake-core.js';
import { connectRaw, statusesIn } from '../support/raw-http.js';

const SEED = 8080;
const VALUE_BYTES_MAX = 70_000;
const TOKEN = 'Authorization: Bearer token';

async function startServer(withLane: boolean) {
  const entries = new Map<string, Found>();
  let version = 0;
  // Keys take different times, so that replies are ready out of order.
  async function reach(id: string) {
    for (let turn = 0; turn < id.length % 3; turn++) await nextTurn();
    if (id.endsWith('cut-off')) throw new UnavailableError('1 of 3 owners answered');
  }
  const ownerIds = ['a', 'b'];
  const replicated = replicatedBy({
    ownerIds,
    read: (id) => reach(id).then(() => entries.get(id)),
    async write(id, { value: bytes, ttlMs }) {
      const mine = ++version;
      await reach(id);
      if (!bytes) entries.delete(id);
      else entries.set(id, { version: mine, origin: 'a', ttlMs, size: bytes.length, value: new Uint8Array(bytes) });
      return mine;
    },
    async update(id, change) {
      await reach(id);
      const before = entries.get(id);
      const entry = before && { ...before, revision: before.version };
      const [next, result] = change(entry, { revision: ++version, origin: 'a' });
      if (!next) entries.delete(id);
      else if (next !== entry) {
        const value = new Uint8Array(next.value);
        entries.set(id, { version: next.revision, origin: 'a', ttlMs: 0, size: value.length, value });
      }
      return result;
    },
  });
  const core = {
    values: replicated,
    store: { partitionCount: 1, values: { canKeep: () => true } },
    topology: { route: () => ({ ownerIds }) },
  };
  const values = new Values(core, { handle() {} }, systemRuntime);
  values.list = () => Promise.reject(new UnavailableError('no listing here'));
  const log = { debug() {}, info() {}, warn() {}, error: vi.fn() };
  const services = servicesOf(createAuthenticator({ token: 'token' }), log, VALUE_BYTES_MAX);
  const routes = restRoutes({ values, nodeId: 'a', valueBytesMax: VALUE_BYTES_MAX, log });
  const served = { byLane: 0 };
  const lane = { match: createMatcher(routes), services, observer: { record: () => served.byLane++ } };
  const handler = wrapApp(createApp(log, createRouter(routes, services)), returnIdOnError).callback();
  // A busy machine must not make the lane give up on a split request.
  const timeouts = { lanePatienceMs: 60_000 };
  const listener = createListener({ handler, lane: withLane ? lane : undefined, log, timeouts });
  const { port } = await listener.listen('127.0.0.1', 0);

  async function exchange(bytes: string, cuts: number[]) {
    entries.clear();
    version = 0;
    const client = await connectRaw(port);
    let start = 0;
    for (const end of [...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length]) {
      client.send(bytes.slice(start, end));
      start = end;
      await nextTurn();
      await nextTurn();
    }
    client.socket.end();
    const transcript = normalise(await client.closed);
    const stored = [...entries].map(([key, { value }]) => [key, Buffer.from(value ?? []).toString('latin1')]);
    return { transcript, stored };
  }
  return { exchange, served, log, listener, admission: services.admission };
}

/** Leaves out what HTTP lets differ: the order of headers, the date, a request's id, and whether a 100 Continue was needed. */
function normalise(transcript: string) {
  return transcript
    .replaceAll('HTTP/1.1 100 Continue\r\n\r\n', '')
    .replace(/(HTTP\/1\.1 \d{3} [^\r]*\r\n)(.*?)\r\n\r\n/gs, (_, statusLine, fields: string) => {
      const lines = fields.split('\r\n').map((line) => line.replace(/^(Date|X-Request-Id): .*/, '$1'));
      return `${statusLine}${lines.sort().join('\r\n')}\r\n\r\n`;
    });
}

function mostly<T>(usual: fc.Arbitrary<T>, rare: fc.Arbitrary<T>, weight = 6) {
  return fc.oneof({ arbitrary: usual, weight }, rare);
}

interface Request {
  method: string;
  target: string;
  version: string;
  fields: string[];
  body: string;
}

const latin1 = (bytes: Uint8Array | string) => Buffer.from(bytes).toString('latin1');
const targetText = fc.string({ unit: fc.integer({ min: 0x21, max: 0x7e }).map((code) => String.fromCharCode(code)) });
const key = mostly(
  fc.constantFrom('a', 'bb', 'ccc'),
  fc.oneof(
    fc.constantFrom('', 'cut-off', '%61', '%', '%ff', '%F0%9F%90%9F', '..', 'a%2Fb', 'keys', 'KEYS'),
    targetText,
  ),
  4,
);
const query = mostly(
  fc.constantFrom('', '', '?ttl=1m', '?consistency=one'),
  fc.oneof(
    fc.constantFrom('?', '??', '?ttl=soon', '?ttl=%', '?ttl=1s&ttl=2s', `?${'a&'.repeat(70)}`),
    targetText.map((text) => `?${text}`),
  ),
);
const value = mostly(
  fc.uint8Array().map(latin1),
  fc.oneof(
    fc.constant('GET /v1/cache/a HTTP/1.0\r\n\r\n'),
    fc.constantFrom(4097, VALUE_BYTES_MAX, VALUE_BYTES_MAX + 1).map((size) => 'é'.repeat(size)),
  ),
);
const plainFields = fc
  .tuple(
    mostly(fc.constant([TOKEN]), fc.constantFrom([], ['authorization: Bearer wrong'], ['AUTHORIZATION:Bearer token '])),
    fc.subarray(['Accept: application/json', 'Connection: Keep-Alive', 'X-Empty:', 'If-None-Match: *']),
  )
  .map((groups) => ['Host: x', ...groups.flat()]);
const batchBody = fc.constantFrom(
  '{"keys":["a","bb","cut-off",""]}',
  latin1('{"items":[{"key":"a","value":"🐟"},{"key":"é","value":"AA==","value_encoding":"base64"}]}'),
  '{"keys":',
);
const plainRequest: fc.Arbitrary<Request> = fc
  .tuple(
    mostly(
      fc.tuple(
        fc.constantFrom('GET', 'GET', 'PUT', 'PUT', 'HEAD', 'DELETE'),
        key.map((text) => `/v1/cache/${text}`),
        value,
      ),
      fc.tuple(
        fc.constant('POST'),
        fc.constantFrom('get', 'put', 'delete').map((name) => `/v1/cache/batch/${name}`),
        batchBody,
      ),
    ),
    query,
    plainFields,
    fc.nat(9),
  )
  .map(([[method, path, body], search, fields, chance]) => {
    const request = { method, target: path + search, version: 'HTTP/1.1', fields, body: '' };
    const hasBody = method.startsWith('P') ? chance > 0 : chance === 0;
    return hasBody ? { ...request, body, fields: [...fields, `Content-Length: ${body.length}`] } : request;
  });

const ODD_FIELDS = [
  ...['0', '2', '+2', '-1', '02', '2 ', '2, 2', '0x2', '2e0', '', '9'.repeat(20)].map((n) => `Content-Length: ${n}`),
  ...['Content-Length : 2', 'Content_Length: 2', 'Transfer-Encoding: chunked', 'Transfer-Encoding: identity'],
  ...['Content-Encoding: br', 'Expect: 100-continue', 'Host: y', 'Authorization: Bearer other', 'Accept: text/plain'],
  ...[' folded', 'X: a\tb', 'X: \xe9', 'X: \0', 'X: a\rb', 'X: a\nY: b', ': x', 'no colon', '__proto__: x'],
  ...['Connection: TE', 'Set-Cookie: a', `X: ${'a'.repeat(LANE_HEAD_BYTES_MAX)}`],
];
const withBody = (request: Request, body: string, ...framing: string[]) => ({
  ...request,
  body,
  fields: [...request.fields.filter((field) => !field.startsWith('Content-Length')), ...framing],
});
const ODDITIES: ((request: Request) => Request)[] = [
  ...ODD_FIELDS.map((field) => (request: Request) => ({ ...request, fields: [...request.fields, field] })),
  ...ODD_FIELDS.slice(0, 14).map((field) => (request: Request) => withBody(request, 'hi', field)),
  ...['get', 'PATCH', 'OPTIONS', '\r\nGET', 'GET '].map((method) => (request: Request) => ({ ...request, method })),
  ...['HTTP/1.2', 'http/1.1', 'HTTP/1.1 '].map((version) => (request: Request) => ({ ...request, version })),
  ...['/healthz', '/V1/cache/a', '/v1/cache/a/', 'http://x/v1/cache/a', '/v1/cache/a#b', '/v1/cache/\xe9', '*'].map(
    (target) => (request: Request) => ({ ...request, target }),
  ),
  (request) => ({ ...request, fields: request.fields.slice(1) }),
  (request) => withBody(request, '2\r\nhi\r\n0\r\n\r\n', 'Transfer-Encoding: chunked'),
  (request) => withBody(request, latin1(gzipSync('hi')), 'Content-Encoding: gzip', 'Content-Length: 22'),
];
/** Only for a stream's last request: bytes sent after one of these meet a closed socket, whose reset can lose replies. */
const ENDINGS: ((request: Request) => Request)[] = [
  (request) => ({ ...request, fields: [...request.fields, 'Connection: close'] }),
  (request) => ({ ...request, fields: [...request.fields, 'Proxy-Connection: close'] }),
  (request) => ({ ...request, fields: [...request.fields, 'Connection: Upgrade', 'Upgrade: h2c'] }),
  (request) => ({ ...request, version: 'HTTP/1.0' }),
];

const changed = (changes: typeof ODDITIES) =>
  fc.tuple(plainRequest, fc.constantFrom(...changes)).map(([request, change]) => change(request));
const serialise = ({ method, target, version, fields, body }: Request) =>
  [`${method} ${target} ${version}`, ...fields, '', body].join('\r\n');
const pipeline = (request: fc.Arbitrary<Request>) =>
  fc.array(request.map(serialise), { minLength: 1, maxLength: 10 }).map((requests) => requests.join(''));

const unusualStream = fc
  .tuple(
    pipeline(mostly(plainRequest, changed(ODDITIES), 3)),
    mostly(fc.constant(''), changed(ENDINGS).map(serialise), 2),
  )
  .map((parts) => parts.join(''));
const damagedStream = fc
  .tuple(
    pipeline(plainRequest),
    fc.noBias(fc.nat()),
    fc.constantFrom(0, 1, 1, 2, Number.POSITIVE_INFINITY),
    fc.oneof(fc.constantFrom('', '\r', '\n', '\r\n', ' ', '\t', ':', '0'), fc.uint8Array({ maxLength: 2 }).map(latin1)),
  )
  .map(([text, position, removed, inserted]) => {
    const at = position % text.length;
    return text.slice(0, at) + inserted + text.slice(at + removed);
  });
const cutPoints = fc.array(fc.noBias(fc.nat()), { maxLength: 8 });

let fast: Awaited<ReturnType<typeof startServer>>;
let plain: typeof fast;

beforeAll(async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  [fast, plain] = await Promise.all([startServer(true), startServer(false)]);
});

afterAll(async () => {
  await Promise.all([fast.listener.close(0), plain.listener.close(0)]);
  vi.useRealTimers();
});

/** The one difference: node:http refuses a target with bytes beyond ASCII, and the lane escapes them for it. */
async function expectedFor(bytes: string) {
  const expected = await plain.exchange(bytes, []);
  if (!expected.transcript.includes('Invalid char in url')) return expected;
  const escapeLine = (line: string) => line.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  return plain.exchange(bytes.replace(/[A-Z]+ \/[^\r\n]*/g, escapeLine), []);
}

test.each([
  ['plain', pipeline(plainRequest), 0.75],
  ['unusual', unusualStream, 0.35],
  ['damaged', damagedStream, 0.35],
])(
  'the lane and koa answer %s requests alike, however they are split',
  { timeout: 120_000 },
  async (_, stream, laneShareMin) => {
    const statuses: number[] = [];
    fast.served.byLane = 0;
    await fc.assert(
      fc.asyncProperty(stream, cutPoints, async (bytes, cuts) => {
        const [actual, expected] = await Promise.all([fast.exchange(bytes, cuts), expectedFor(bytes)]);
        expect(actual).toEqual(expected);
        statuses.push(...statusesIn(actual.transcript));
      }),
      { seed: SEED, numRuns: 500 },
    );
    expect(fast.served.byLane / statuses.length).toBeGreaterThan(laneShareMin);
    expect(statuses).toEqual(expect.arrayContaining([200, 400, 401, 404, 413]));
    for (const { admission } of [fast, plain]) {
      const { input, largeBodies, work, smallReplies, largeReplies } = admission;
      const limiters = [input, largeBodies, work, smallReplies, largeReplies];
      await vi.waitFor(() => expect(limiters.map(({ used }) => used)).toEqual([0, 0, 0, 0, 0]));
    }
    expect([...fast.log.error.mock.calls, ...plain.log.error.mock.calls]).toEqual([]);
  },
);

test('every oddity is answered alike between plain requests', { timeout: 120_000 }, async () => {
  const request = { method: 'PUT', target: '/v1/cache/a', version: 'HTTP/1.1', fields: ['Host: x', TOKEN], body: '' };
  const write = withBody(request, 'v', 'Content-Length: 1');
  for (const oddity of ODDITIES) {
    const bytes = [write, oddity(write), { ...request, method: 'GET' }].map(serialise).join('');
    expect(await fast.exchange(bytes, []), bytes.slice(0, 400)).toEqual(await expectedFor(bytes));
  }
});

test('the lane serves requests that come a byte at a time', async () => {
  const head = `/v1/cache/a HTTP/1.1\r\nHost: x\r\n${TOKEN}\r\n`;
  const bytes = `PUT ${head}Content-Length: 5\r\n\r\nhelloGET ${head}\r\n`;
  fast.served.byLane = 0;
  const { transcript } = await fast.exchange(bytes, [...Array(bytes.length).keys()]);
  expect(transcript).toMatch(/"stored":true.*\r\n\r\nhello$/s);
  expect(fast.served.byLane).toBe(2);
});

test.each([
  ['an unknown route', 'GET /nothing HTTP/1.1\r\nHost: x\r\n\r\n'],
  ['an unusual header', 'GET /healthz HTTP/1.1\r\nHost: x\r\nX: a\tb\r\n\r\n'],
  [
    'a chunked body with empty lines in it',
    `PUT /v1/cache/a HTTP/1.1\r\nHost: x\r\n${TOKEN}\r\nTransfer-Encoding: chunked\r\n\r\n7\r\n0\r\n\r\n\n\n\r\n0\r\nA: b\r\n\r\n`,
  ],
  [
    'thousands of fields',
    `PUT /v1/cache/a HTTP/1.1\r\nHost: x\r\n${TOKEN}\r\n${'a:\r\n'.repeat(2100)}Content-Length: 1\r\n\r\nv`,
  ],
  ["a stranger's body", 'GET /healthz HTTP/1.1\r\nHost: x\r\nContent-Length: 5\r\n\r\nhello'],
  ['a refused body', 'PUT /nothing HTTP/1.1\r\nHost: x\r\nContent-Length: 5\r\n\r\nhello'],
])('the lane takes a connection up again after %s', async (_, foreign) => {
  const read = `GET /v1/cache/a HTTP/1.1\r\nHost: x\r\n${TOKEN}\r\n\r\n`;
  const bytes = read + foreign + read + foreign + read;
  for (const cuts of [[], [...Array(Math.min(bytes.length, 500)).keys()]]) {
    fast.served.byLane = 0;
    expect(await fast.exchange(bytes, cuts)).toEqual(await plain.exchange(bytes, []));
    expect(fast.served.byLane).toBe(3);
  }
});

test('a batch read is answered alike whether its keys are scanned in place or parsed', async () => {
  const post = (name: string, body: string) =>
    `POST /v1/cache/batch/${name} HTTP/1.1\r\nHost: x\r\n${TOKEN}\r\nContent-Length: ${body.length}\r\n\r\n${body}`;
  const stored = post('put', '{"items":[{"key":"a","value":"1"},{"key":" a","value":"2"},{"key":"a,a","value":"3"}]}');
  const piece = fc.constantFrom('"a"', '" a"', '"a,a"', '""', '" "', ',', ',', ', ', ' ', '"', '\\', 'null', ']', '}');
  const bodies = fc.array(piece, { maxLength: 6 }).map((pieces) => `{"keys":[${pieces.join('')}]}`);
  const examples = [['{"keys": ["a", " a", "a,a", "b", ""]}'], [`{"keys":["${'k'.repeat(1025)}"]}`]];
  const answer = async (body: string) => (await fast.exchange(stored + post('get', body), [])).transcript;
  // A line end in front is too much for the scan.
  const property = fc.asyncProperty(bodies, async (body) => {
    expect(await answer(body)).toBe(await answer(`\n${body}`));
  });
  await fc.assert(property, { seed: SEED, numRuns: 300, examples });
});
