// Counts what a request costs, so that a cliff fails without any timing.

import { promiseHooks } from 'node:v8';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { partitionOf, valueId } from '../../src/base/ids.js';
import { Holder } from '../../src/kv/local/holder.js';
import { CHANGE_FIELDS } from '../../src/kv/quorum/messages.js';
import { unpackBatch } from '../../src/kv/quorum/packing.js';
import { Replica } from '../../src/kv/quorum/replica.js';
import { HashIndex } from '../../src/store/hash-index.js';
import { BackgroundRepair } from '../../src/sync/repair.js';
import { type LocalCluster, startLocalCluster } from '../support/local-cluster.js';
import { request } from '../support/request.js';

const ON_THE_PATH = /\/src\/(?:protocols|net|kv\/(?:service|quorum|local\/read))/;
const keysOf = (count: number, prefix = 'k') => Array.from({ length: count }, (_, index) => `${prefix}${index}`);
const itemsOf = (keys: string[], bytes: number) => keys.map((key) => ({ key, value: key.padEnd(bytes, '.') }));
const lookups = vi.spyOn(HashIndex.prototype, 'find');
/** News of hits comes when it will, and takes one look-up for each. */
const hitNews = vi.spyOn(Replica.prototype, 'noteHit');
vi.spyOn(BackgroundRepair.prototype, 'run').mockResolvedValue();

/** What all nodes together do for one request. */
async function workOf({ url, wires }: LocalCluster, method: string, path: string, options = {}) {
  let promises = 0;
  wires.sent.length = 0;
  lookups.mockClear();
  hitNews.mockClear();
  const stop = promiseHooks.onInit(() => {
    if (ON_THE_PATH.test(new Error().stack ?? '')) promises++;
  });
  const answer = await request(url, path, { method, ...options });
  stop();
  expect(answer.status).toBeLessThan(500);
  const batches = wires.sent
    .filter((message) => message.method === 'values')
    .map(({ request }) => (request instanceof Uint8Array ? unpackBatch(request) : request));
  const asking = batches.filter(({ reads, changes }) => reads.length + changes.length > 0);
  const sum = (count) => batches.reduce((total, batch) => total + count(batch), 0);
  // The last owner of a write, and news of a hit, may come after the reply.
  for (let turn = 0; turn < 4; turn++) await new Promise(setImmediate);
  return {
    answer,
    // A call to a peer takes one promise, and waiting for it another.
    promises: promises - 2 * batches.length,
    messages: asking.length,
    peerReads: sum(({ reads }) => reads.length / 2),
    peerChanges: sum(({ changes }) => changes.length / CHANGE_FIELDS),
    lookups: lookups.mock.calls.length - hitNews.mock.calls.length,
  };
}

describe('on one node', () => {
  let cluster: LocalCluster;
  beforeAll(async () => {
    cluster = await startLocalCluster(1);
  });
  afterAll(() => cluster.stop());

  test.each([
    ['PUT', '/v1/cache/k', { body: 'v' }],
    ['GET', '/v1/cache/k', {}],
    ['GET', '/v1/cache/k', { headers: { accept: 'application/json' } }],
    ['GET', '/v1/cache/k', { headers: { 'if-none-match': '"1"' } }],
    ['GET', '/v1/cache/absent', {}],
    ['DELETE', '/v1/cache/k', {}],
  ])('%s %s %j takes one look-up and no promise', async (method, path, options) => {
    expect(await workOf(cluster, method, path, options)).toMatchObject({ lookups: 1, promises: 0, messages: 0 });
  });

  test('so does each key of a batch', async () => {
    const keys = keysOf(600);
    const work = { lookups: 600, promises: 0 };
    expect(await workOf(cluster, 'POST', '/v1/cache/batch/put', { json: { items: itemsOf(keys, 100) } })).toMatchObject(
      work,
    );
    expect(await workOf(cluster, 'POST', '/v1/cache/batch/get', { json: { keys } })).toMatchObject(work);
  });
});

describe('on three nodes that hold no grants', () => {
  let cluster: LocalCluster;
  beforeAll(async () => {
    cluster = await startLocalCluster(3);
    vi.spyOn(Holder.prototype, 'holdsAll').mockReturnValue(false);
  }, 30_000);
  afterAll(() => {
    vi.mocked(Holder.prototype.holdsAll).mockRestore();
    return cluster.stop();
  });

  test('a write goes once to each peer, and a read to one of them at most', async () => {
    expect(await workOf(cluster, 'PUT', '/v1/cache/k', { body: 'v' })).toMatchObject({ messages: 2, lookups: 3 });
    const read = await workOf(cluster, 'GET', '/v1/cache/k');
    expect([read.answer.text, read.messages, read.lookups]).toEqual(['v', 1, 2]);
    expect(read.promises).toBe(0);
  });

  test.each([
    [100, 100],
    [600, 100],
    [600, 1500],
    [10_000, 100],
  ])('a batch of %i values of %i bytes asks about each key once, in few messages', async (count, bytes) => {
    const keys = keysOf(count, `${count}/${bytes}/`);
    const items = itemsOf(keys, bytes);
    const messagesMax = Math.ceil(Math.max(count / 750, (count * bytes) / 350_000));
    const write = await workOf(cluster, 'POST', '/v1/cache/batch/put', { json: { items } });
    expect(write).toMatchObject({ peerChanges: 2 * count, lookups: 3 * count });
    expect(write.messages).toBeLessThanOrEqual(2 * messagesMax);
    expect(write.promises).toBe(0);

    const read = await workOf(cluster, 'POST', '/v1/cache/batch/get', { json: { keys } });
    expect(read.answer.json.results.map(({ value }) => atob(value))).toEqual(items.map(({ value }) => value));
    expect(read).toMatchObject({ peerReads: count, lookups: 2 * count });
    expect(read.messages).toBeLessThanOrEqual(messagesMax);
    expect(read.promises).toBeLessThanOrEqual(30);
  });

  test('only the values that must wait for memory are read again, and each key is counted once', async () => {
    const items = [
      ...itemsOf(keysOf(300, 'small'), 100),
      ...itemsOf(['large'], 3_000_000),
      ...itemsOf(keysOf(300), 10),
    ];
    await workOf(cluster, 'POST', '/v1/cache/batch/put', { json: { items } });
    const { hits } = cluster.cores[0].counts().lookups;
    const read = await workOf(cluster, 'POST', '/v1/cache/batch/get', { json: { keys: items.map(({ key }) => key) } });
    expect(read.answer.json.results.every(({ value }, index) => atob(value) === items[index].value)).toBe(true);
    expect([read.peerReads, cluster.cores[0].counts().lookups.hits - hits]).toEqual([602, 601]);
  });

  test('only a key on which the owners disagree is asked about again', async () => {
    const keys = keysOf(200, 'd');
    await workOf(cluster, 'POST', '/v1/cache/batch/put', { json: { items: itemsOf(keys, 10) } });
    cluster.cores[0].store.values.forget('v\0d7');
    const read = await workOf(cluster, 'POST', '/v1/cache/batch/get', { json: { keys } });
    expect(read.answer.json.results.filter(({ found }) => found)).toHaveLength(200);
    expect(read.peerReads).toBeGreaterThan(200);
    expect(read.peerReads).toBeLessThanOrEqual(206);
  });
});

describe('on four nodes under grants', () => {
  const keys = keysOf(400);
  let cluster: LocalCluster;
  let owned: string[];
  let foreign: string[];
  const get = (some: string[]) => workOf(cluster, 'POST', '/v1/cache/batch/get', { json: { keys: some } });

  beforeAll(async () => {
    cluster = await startLocalCluster(4);
    // No grant lapses, however busy the machine is.
    vi.spyOn(Holder.prototype, 'holdsAll').mockReturnValue(true);
    const { topology, store } = cluster.cores[0];
    const isOwned = (key: string) =>
      topology.route(partitionOf(valueId('default', key), store.partitionCount)).ownerIds.includes('n0');
    [owned, foreign] = [keys.filter(isOwned), keys.filter((key) => !isOwned(key))];
    await workOf(cluster, 'POST', '/v1/cache/batch/put', { json: { items: itemsOf(keys, 100) } });
    await vi.waitUntil(
      async () => {
        const { quorum } = cluster.cores[0].counts().reads;
        await get(keys);
        return cluster.cores[0].counts().reads.quorum === quorum;
      },
      { timeout: 20_000 },
    );
  }, 60_000);
  afterAll(() => {
    vi.mocked(Holder.prototype.holdsAll).mockRestore();
    return cluster.stop();
  });

  test('an owner reads a confirmed copy with no message and no promise', async () => {
    const read = await workOf(cluster, 'GET', `/v1/cache/${owned[0]}`);
    expect(read).toMatchObject({ answer: { status: 200 }, messages: 0, promises: 0 });
    expect(await get(owned)).toMatchObject({ messages: 0, promises: 0 });
  });

  test('a write leaves the copy confirmed', async () => {
    await workOf(cluster, 'PUT', `/v1/cache/${owned[1]}`, { body: 'new' });
    expect(await workOf(cluster, 'GET', `/v1/cache/${owned[1]}`)).toMatchObject({
      answer: { text: 'new' },
      messages: 0,
    });
  });

  test('another node asks one owner', async () => {
    const read = await workOf(cluster, 'GET', `/v1/cache/${foreign[0]}`);
    expect(read).toMatchObject({ answer: { status: 200 }, messages: 1, peerReads: 1, promises: 0 });
    expect(await get(foreign)).toMatchObject({ messages: 1, peerReads: foreign.length });
  });
});
