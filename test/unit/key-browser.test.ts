import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UnavailableError } from '../../src/base/errors.js';
import { valueId } from '../../src/base/ids.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { CallError } from '../../src/cluster/network.js';
import { KeyBrowser } from '../../src/kv/listing/browser.js';
import { createKeyScanner } from '../../src/kv/listing/ordered-scan.js';
import { createStore } from '../../src/store/store.js';
import { StoreClock } from '../support/store-clock.js';

const idOf = (key) => valueId('default', key);
const byBytes = (left, right) => Buffer.compare(Buffer.from(left), Buffer.from(right));
const numbered = (count, prefix) => Array.from({ length: count }, (_, n) => `${prefix}${String(n).padStart(5, '0')}`);

function storeOf(liveIds: string[], deadIds: string[] = []) {
  const maxBytes = liveIds.length > 100 ? 16 << 20 : 1 << 16;
  const store = createStore({ runtime: new StoreClock(), maxBytes, partitionCount: 4, ghostMs: 1000 });
  const stamp = { version: 1, origin: 'a', deadlineMs: Infinity };
  for (const id of liveIds) store.values.put(id, stamp, new Uint8Array(1), true);
  for (const id of deadIds) store.values.put(id, stamp, undefined, true);
  return store;
}

const coreOf = (store) => ({ store, isHidden: () => false });

/** Three replicas that disagree as told, seen from the first. `live` is what a quorum read finds. */
function scripted({ held, live, broken = [], frozen = [] }) {
  const members = ['a', 'b', 'c'].map((id, incarnation) => ({ id, address: id, incarnation }));
  const stores = held.map((keys) => storeOf(keys.map(idOf)));
  const liveIds = new Set(live.map(idOf));
  const silent = new Set();
  const heads = [];
  const route = { members, ownerMask: 7, ownersNeeded: 2, targetMask: 7, targetsNeeded: 2 };
  const core = {
    ...coreOf(stores[0]),
    progress: () => ({ phase: 'ready' }),
    topology: {
      self: members[0],
      members: () => members,
      route: () => route,
      isReachable: ({ id }) => !silent.has(id),
    },
    values: {
      async head(id) {
        heads.push(id);
        return liveIds.has(id) ? { version: 1 } : undefined;
      },
    },
  };
  const network = {
    handle() {},
    protocolOf: () => 1,
    async call(address, _method, request) {
      if (broken.includes(address)) throw new CallError('unreachable');
      // The first release knows of no such field.
      const { filter: _, ...understood } = request;
      if (!frozen.includes(address))
        return createKeyScanner(coreOf(stores['abc'.indexOf(address)]), systemRuntime)(understood);
      silent.add(address);
      return new Promise(() => {});
    },
  };
  const browser = new KeyBrowser(core, network, systemRuntime);
  const usual = { tenant: 'default', pattern: '', offset: 0, limit: 500, max: 10_000, consistency: 'quorum' };
  return { heads, list: (query = {}) => browser.list({ ...usual, ...query }) };
}

test('a scan gives the first keys above a point, in the order of their bytes', async () => {
  const key = fc.string({ unit: fc.constantFrom('a', 'b', '\0', '\uffff', '😀'), minLength: 1, maxLength: 4 });
  const keys = fc.uniqueArray(key, { maxLength: 60, size: 'max' });
  await fc.assert(
    fc.asyncProperty(keys, key, fc.integer({ min: 1, max: 30 }), async (held, after, count) => {
      const store = storeOf([...held.map(idOf), valueId('other', '😀b')], [idOf('😀 deleted')]);
      const above = held.filter((candidate) => byBytes(candidate, after) > 0).sort(byBytes);
      const reply = await createKeyScanner(
        coreOf(store),
        systemRuntime,
      )({ tenant: 'default', pattern: '', after, count });
      expect(reply).toEqual({ keys: above.slice(0, count), more: above.length > count });
    }),
    { seed: 1, numRuns: 300 },
  );
});

test('the order of bytes holds across ranges, where it differs from that of UTF-16', async () => {
  const keys = ['\uffff', '😀', 'a', '\ue000'].flatMap((start) => numbered(700, start));
  const scan = createKeyScanner(coreOf(storeOf(keys.map(idOf))), systemRuntime);
  const reply = await scan({ tenant: 'default', pattern: '', after: '', count: 5000 });
  expect(reply.keys).toEqual(keys.sort(byBytes));
});

test('a long scan lets other work run, and gives up at its deadline', async () => {
  let nowMs = 0;
  let turns = 0;
  const runtime = { nowMs: () => nowMs++, soon: (action) => action(turns++), after: (_, action) => action() };
  const request = { tenant: 'default', pattern: '', after: '', count: 10 };
  await createKeyScanner(coreOf(storeOf(numbered(1000, 'k').map(idOf))), runtime)(request);
  expect(turns).toBeGreaterThan(5);
  const keys = numbered(20_000, 'k');
  const store = storeOf(keys.map(idOf));
  const endless = createKeyScanner(coreOf(store), runtime);
  await expect(endless({ ...request, count: 20_000 })).rejects.toThrow('too long');
  expect(await createKeyScanner(coreOf(store), systemRuntime)({ ...request, count: 20_000 })).toEqual({
    keys,
    more: false,
  });
});

test('a key prefix holds beside members that ignore it', async () => {
  const keys = [...Array.from({ length: 1500 }, (_, index) => `a${index}`), 'm:1', 'm:2', 'z'];
  const { list } = scripted({ held: [keys, keys, keys], live: keys });
  expect(await list({ prefix: 'm:', pattern: '*', limit: 1 })).toMatchObject({ keys: ['m:1'], matched: 2 });
});

test('only a key that a minority holds is confirmed, and a deleted one is not listed', async () => {
  const { list, heads } = scripted({ held: [['both', 'deleted'], ['both'], ['new']], live: ['both', 'new'] });
  expect(await list()).toEqual({ keys: ['both', 'new'], matched: 2, truncated: false, partialNodes: [] });
  expect(heads).toEqual([idOf('deleted'), idOf('new')]);
});

test('the first live keys are found behind thousands of deleted ones', async () => {
  const live = numbered(5, 'z');
  const { list } = scripted({ held: [live, [...numbered(3500, 'deleted'), ...live], live], live });
  expect(await list({ max: 4 })).toMatchObject({ keys: live.slice(0, 4), matched: 4, truncated: true });
  expect(await list({ max: 5 })).toMatchObject({ keys: live, matched: 5, truncated: false });
});

test('long keys come in several rounds, with none lost or repeated', async () => {
  const live = numbered(3000, '').map((key) => key.padEnd(1000, 'x'));
  const { list } = scripted({ held: [0, 1, 2].map((node) => live.filter((_, n) => n % 3 !== node)), live });
  expect(await list({ offset: 1400 })).toMatchObject({ keys: live.slice(1400, 1900), matched: 3000 });
});

test.each(['broken', 'frozen'])('a %s member is named, and the rest is listed', async (fault) => {
  const { list } = scripted({ held: [['k'], ['k'], ['k']], live: ['k'], [fault]: ['c'] });
  expect(await list()).toMatchObject({ keys: ['k'], partialNodes: ['c'] });
  await expect(list({ consistency: 'all' })).rejects.toThrow(UnavailableError);
});

test('without a majority only consistency=one lists', async () => {
  const { list } = scripted({ held: [['k'], [], []], live: [], broken: ['b', 'c'] });
  await expect(list()).rejects.toThrow('no answer from b, c');
  expect(await list({ consistency: 'one' })).toMatchObject({ keys: ['k'], partialNodes: ['b', 'c'] });
});
