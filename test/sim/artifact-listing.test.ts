import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import type { ArtifactName, ArtifactQuery } from '../../src/artifacts/types.js';
import { type ArtifactNode, ArtifactNodes, bytesOf, KIB, nameOf, put, read, run } from '../support/artifact-nodes.js';

beforeEach(() => void vi.useFakeTimers({ now: 1_800_000_000_000 }));
afterEach(() => void vi.useRealTimers());

const pass = (ms: number) => vi.advanceTimersByTimeAsync(ms);
const bytes = bytesOf('k', 10);

function store(node: ArtifactNode, name: Partial<ArtifactName>, more: { ttlMs?: number } = {}, content = bytes) {
  async function* body() {
    yield content;
  }
  const upload = { body: body(), size: content.length, meta: () => name.key, ...more };
  return node.artifacts.put({ ...nameOf(''), ...name }, upload);
}

async function keysOf(node: ArtifactNode, query: Partial<ArtifactQuery> = {}) {
  const keys: string[] = [];
  let after: string | undefined;
  do {
    const page = await run(node.artifacts.list({ tenant: 'default', limit: 1000, ...query, after }));
    expect(page.artifacts.length).toBeLessThanOrEqual(query.limit ?? 1000);
    keys.push(...page.artifacts.map(({ name }) => name.key));
    after = page.next;
  } while (after !== undefined);
  return keys;
}

async function without(node: ArtifactNode, work: () => Promise<unknown>) {
  node.silentSinceMs = Date.now();
  await pass(3000);
  await run(work());
  node.silentSinceMs = undefined;
}

test('a listing is narrowed by tenant, kind, team and prefix', async () => {
  const { nodes } = new ArtifactNodes({ size: 4 });
  const names = [{ key: 'a1' }, { key: 'a\0b' }, { key: 'b' }, { team: 'u', key: 'c' }, { kind: 'x', key: 'd' }];
  await run(Promise.all([...names, { tenant: 'other', key: 'e' }].map((name) => store(nodes[0], name))));
  expect(await keysOf(nodes[3], { limit: 2 })).toEqual(['a\0b', 'a1', 'b', 'c', 'd']);
  expect(await keysOf(nodes[3], { kind: 'x' })).toEqual(['d']);
  expect(await keysOf(nodes[3], { team: 'u' })).toEqual(['c']);
  expect(await keysOf(nodes[3], { prefix: 'a' })).toEqual(['a\0b', 'a1']);
  expect(await run(nodes[1].artifacts.list({ tenant: 'other', limit: 1 }))).toMatchObject({
    artifacts: [{ name: { ...nameOf('e'), tenant: 'other' }, size: 10, meta: 'e', version: expect.any(Number) }],
    next: undefined,
    partialNodes: [],
  });
  await expect(nodes[0].artifacts.list({ tenant: 'default', limit: 1001 })).rejects.toThrow('1 to 1000');
});

test('pages have no gap or repeat when members hold different artifacts', async () => {
  const cluster = new ArtifactNodes();
  const keys = Array.from({ length: 2400 }, (_, index) => String(index).padStart(4, '0'));
  for (const owner of [0, 1]) {
    cluster.owners = [owner];
    const own = keys.filter((_, index) => (index % 3 === 0) === (owner === 0));
    await run(Promise.all(own.map((key) => store(cluster.nodes[owner], { key }))));
  }
  expect(await keysOf(cluster.nodes[2], { limit: 900 })).toEqual(keys);
});

test('a listing names a silent member, and leaves out what was deleted while it was away', async () => {
  const { nodes } = new ArtifactNodes();
  await run(Promise.all(['a', 'b'].map((key) => store(nodes[0], { key }))));
  await without(nodes[2], async () => {
    await nodes[0].artifacts.delete(nameOf('a'));
    expect((await nodes[0].artifacts.list({ tenant: 'default', limit: 9 })).partialNodes).toEqual(['n2']);
  });
  expect(await keysOf(nodes[2])).toEqual(['b']);
});

test('a purge covers what only an absent owner holds, and spares other teams and later uploads', async () => {
  const cluster = new ArtifactNodes({ skewsMs: [0, 3_600_000, 0] });
  const { nodes } = cluster;
  cluster.owners = [2];
  await run(put(nodes[2], 'lonely', bytes));
  cluster.owners = [0, 1, 2];
  await run(put(nodes[1], 'ahead', bytes));
  await run(store(nodes[0], { team: 'u', key: 'spared' }));
  expect(await run(read(nodes[2], 'lonely'))).toBeDefined();

  await without(nodes[2], () => nodes[0].artifacts.purge('default', 'test', 't'));
  for (const node of nodes.toReversed()) {
    for (const key of ['lonely', 'ahead']) {
      const { stat, peek, open } = node.artifacts;
      const found = await run(Promise.all([stat, peek, open].map((find) => find(nameOf(key)))));
      expect(found).toEqual([undefined, undefined, undefined]);
    }
  }
  await pass(100);
  expect(nodes.map((node) => node.store.stats().artifacts)).toEqual([1, 1, 1]);
  await run(put(nodes[2], 'ahead', bytes));
  expect(await keysOf(nodes[0])).toEqual(['ahead', 'spared']);
});

test.each([{ ageMsLeft: 5000 }, { ageMsLeft: 5000, ttlMs: 60_000 }, { ageMsLeft: 60_000, ttlMs: 5000 }])(
  'the room of an artifact with %o comes back at the earlier time',
  async ({ ageMsLeft, ttlMs }) => {
    const { nodes } = new ArtifactNodes();
    const upload = { body: (async function* () {})(), size: 0, meta: () => null, ttlMs };
    await run(nodes[0].transfer.put(nameOf('a'), upload, { ageMsLeft }));
    expect(await keysOf(nodes[1])).toEqual(['a']);
    await pass(10_000);
    expect(nodes.map((node) => node.store.stats().artifacts)).toEqual([0, 0, 0]);
  },
);

test.each([10, 600 * KIB])('scratch data of %i bytes goes by itself', async (size) => {
  const { nodes } = new ArtifactNodes();
  await run(store(nodes[0], { key: 'a' }, { ttlMs: 5000 }, bytesOf('k', size)));
  expect(await keysOf(nodes[1])).toEqual(['a']);
  await pass(10_000);
  expect(nodes.map((node) => node.store.stats().artifacts)).toEqual([0, 0, 0]);
});

test('a purge holds for a read that comes with thousands for other teams', async () => {
  const cluster = new ArtifactNodes();
  const { nodes } = cluster;
  cluster.owners = [2];
  await run(put(nodes[2], 'k', bytes));
  cluster.owners = [0, 1, 2];
  await without(nodes[2], () => nodes[0].artifacts.purge('default', 'test', 't'));
  const found = nodes[2].artifacts.stat(nameOf('k'));
  // Spares the crowd its messages, which the fake clock would take minutes to carry.
  cluster.owners = [2];
  const crowd = Array.from({ length: 4200 }, (_, index) => ({ ...nameOf('k'), team: `other${index}` }));
  await run(Promise.all(crowd.map((name) => nodes[2].artifacts.stat(name))));
  expect(await run(found)).toBeUndefined();
});
