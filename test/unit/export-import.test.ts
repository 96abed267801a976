// Export and import against a node in this process, through a `Remote` that can be made to fail.
import { randomBytes } from 'node:crypto';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { PassingFailure } from '../../src/cli/failure.js';
import { Remote } from '../../src/cli/remote.js';
import { exportEntries } from '../../src/cli/transfer/exporter.js';
import type { Entry } from '../../src/cli/transfer/format.js';
import { Importer } from '../../src/cli/transfer/importer.js';
import { Retrier } from '../../src/cli/transfer/retrier.js';
import { type LocalCluster, startLocalCluster } from '../support/local-cluster.js';
import { expectDescribed } from '../support/openapi.js';
import { request } from '../support/request.js';

const VALUE_BYTES_MAX = 4 << 20;
let cluster: LocalCluster;
beforeAll(async () => {
  cluster = await startLocalCluster(1);
});
afterAll(() => cluster.stop());
afterEach(() => void vi.restoreAllMocks());

const entry = (key, value = 'v', tags = [], expiresAtMs = Infinity) => ({
  key,
  value: Buffer.from(value),
  tags,
  expiresAtMs,
});
const many = (prefix, count) => Array.from({ length: count }, (_, n) => entry(`${prefix}${n}`, `value ${n}`));
const byKey = (entries) => entries.toSorted((left, right) => (left.key < right.key ? -1 : 1));
const answerOf = (status, body) => ({ status, type: 'application/json', body: Buffer.from(JSON.stringify(body)) });

/** `meddle` may answer in the node's place. */
function retrierWith(meddle = async (_path, _call, _send) => undefined, timeout = 60_000) {
  const remote = new Remote('client', { url: cluster.url, timeout: 60_000 });
  const send = remote.send.bind(remote);
  const meddled = Object.create(remote, { target: { value: { ...remote.target, timeoutMs: timeout } } });
  meddled.send = async (path, call) => (await meddle(path, call, () => send(path, call))) ?? send(path, call);
  return new Retrier(meddled, () => {});
}

async function* sourceOf(entries: Entry[]) {
  for (const [index, entry] of entries.entries()) yield { place: `line ${index + 1}`, entry };
}

async function store(entries: Entry[], retrier = retrierWith()) {
  const refusals = [];
  const importer = new Importer(retrier, { onRefused: (place, { message }) => refusals.push(`${place}: ${message}`) });
  await importer.run(sourceOf(entries));
  return { ...importer.counts, refusals };
}

async function exported(prefix: string, retrier = retrierWith()) {
  const all = [];
  for await (const { entries } of exportEntries(retrier, { prefix })) all.push(...entries);
  return byKey(all);
}

test('values of the largest size go in and out, though together they are over a batch’s limit', async () => {
  const large = Array.from({ length: 9 }, (_, n) => entry(`large:${n}`, randomBytes(VALUE_BYTES_MAX), ['a b', 'é%']));
  const tooLarge = entry('large:no', Buffer.alloc(5 * VALUE_BYTES_MAX));
  expect(await store([entry('large:'), tooLarge, ...large])).toMatchObject({
    stored: 10,
    refusals: [expect.stringMatching(/^line 2: .*4194304/)],
  });
  const [small, ...back] = await exported('large:');
  expect(small).toEqual(entry('large:'));
  expect(back.map(({ value, tags }, n) => [value.equals(large[n].value), tags])).toEqual(
    large.map(({ tags }) => [true, tags]),
  );
});

test('a deadline never moves later in an export, and an entry that expires while import waits is skipped', async () => {
  const nowMs = Date.now();
  const clock = vi.spyOn(Date, 'now').mockReturnValue(nowMs);
  const busyOnce = retrierWith(async () => {
    if (Date.now() > nowMs) return undefined;
    clock.mockReturnValue(nowMs + 600_000);
    return answerOf(503, { error: 'busy' });
  });
  const entries = [-1, 1, 60].map((minutes) => entry(`life:${minutes}`, 'v', [], nowMs + minutes * 60_000));
  expect(await store(entries, busyOnce)).toMatchObject({ stored: 1, expired: 2, refused: 0 });
  const slow = retrierWith(async (path) => void (path.endsWith('/get') && clock.mockReturnValue(nowMs + 9_000_000)));
  const [{ expiresAtMs }] = await exported('life:', slow);
  expect(expiresAtMs).toBeLessThanOrEqual(entries[2].expiresAtMs);
  expect(expiresAtMs).toBeGreaterThan(entries[2].expiresAtMs - 120_000);
});

test('both get past lost answers, a busy node and a small body limit, and the last record of a key wins', async () => {
  let calls = 0;
  const rough = retrierWith(async (_path, { body }, send) => {
    if (body?.length > 8000) return answerOf(413, { error: 'too large' });
    calls++;
    if (calls % 20 === 3) return answerOf(503, { error: 'busy' });
    if (calls % 20 !== 5) return undefined;
    await send();
    throw new PassingFailure('it closed the connection');
  });
  const entries = many('rough:', 2500);
  expect(await store([entry('rough:7', 'old'), ...entries], rough)).toMatchObject({ stored: 2501, refused: 0 });
  calls = 0;
  expect(await exported('rough:', rough)).toEqual(byKey(entries));
});

test('only the items of a batch that failed are sent again, and those that never succeed are not counted', async () => {
  const sent = [];
  const failing = async (_path, { body }) => {
    const keys = JSON.parse(body).items.map(({ key }) => key);
    sent.push(keys.join());
    const results = keys.map((key) => (key < 'b' ? { stored: true } : { code: 'UNAVAILABLE', error: 'no quorum' }));
    return answerOf(200, { results });
  };
  vi.spyOn(performance, 'now').mockImplementation(() => sent.length * 1000);
  const importer = new Importer(retrierWith(failing, 2000), { onRefused: expect.unreachable });
  await expect(importer.run(sourceOf(['a1', 'b1', 'a2', 'b2'].map((key) => entry(key))))).rejects.toThrow('no quorum');
  expect([sent, importer.counts.stored, importer.stoppedAt]).toEqual([['a1,b1,a2,b2', 'b1,b2'], 2, 'line 2']);
});

test('a key that changes between the scan and the read comes as it is then, also when no batch is taken', async () => {
  await store(many('change:', 3));
  const retrier = retrierWith(async (path) => {
    if (!path.endsWith('/get')) return undefined;
    await request(cluster.url, '/v1/cache/change:0', { method: 'DELETE' });
    await request(cluster.url, '/v1/cache/change:1', { method: 'PUT', body: 'new' });
    return answerOf(413, { error: 'too large' });
  });
  expect(await exported('change:', retrier)).toEqual([entry('change:1', 'new'), entry('change:2', 'value 2')]);
});

test('entries of mixed databases and types go in by the batch, and come out as they were', async () => {
  const entries = many('mixed:', 200).map((each, n) => ({
    ...each,
    db: n % 16 || undefined,
    ...(n % 3 === 0 && { type: 'hash', value: Buffer.from(`{\n"n":"${n}"\n}`) }),
  }));
  let puts = 0;
  const counting = retrierWith(async (path) => void (path.endsWith('/put') && puts++));
  expect([(await store(entries, counting)).stored, puts]).toEqual([200, 16]);
  expect(await exported('mixed:')).toEqual(byKey(entries));
});

test.each([{ db: 1 }, { type: 'hash' }])(
  'a cluster with a node that would ignore %j is sent nothing',
  async (field) => {
    const error = 'a scan needs every node upgraded; still on the first release: b';
    const exchange = vi.spyOn(Remote.prototype, 'exchange');
    for (const answer of [answerOf(404, { code: 'NOT_FOUND' }), answerOf(503, { code: 'UNAVAILABLE', error })]) {
      for (const count of [1, 2]) {
        exchange.mockClear().mockResolvedValue(answer);
        await expect(store(many('old:', count).map((each) => ({ ...each, ...field })))).rejects.toThrow(
          'upgrade the cluster',
        );
        expect(exchange.mock.calls.map(([path]) => path.split('?')[0])).toEqual(['/v1/scan']);
      }
    }
  },
);

test('an export is no use of the entries', async () => {
  await store(many('cold:', 10));
  const [core] = cluster.cores;
  const touch = vi.spyOn(core.store.values.cursor, 'touch');
  const { lookups } = core.counts();
  expect(await exported('cold:')).toHaveLength(10);
  expect([touch.mock.calls.length, core.counts().lookups]).toEqual([0, lookups]);
});

test('an export fails if the cluster starts anew under it', async () => {
  await store(many('anew:', 10));
  const [core] = cluster.cores;
  const progress = { ...core.progress(), formation: 'another' };
  const retrier = retrierWith(
    async (path) => void (path.endsWith('/get') && vi.spyOn(core, 'progress').mockReturnValue(progress)),
  );
  await expect(exported('anew:', retrier)).rejects.toThrow('restarted');
});

test.each([
  ['limit=2', 200],
  ['cursor=x', 400],
  ['cursor=99999999999999999999', 400],
  [`prefix=${'x'.repeat(1025)}`, 400],
])('a scan answers as described: %#', async (query, status) => {
  const answer = await request(cluster.url, `/v1/scan?${query}`);
  expect(answer.status).toBe(status);
  expectDescribed('GET', '/v1/scan', answer);
});
