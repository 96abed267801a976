import { expect, test, vi } from 'vitest';
import { UnavailableError } from '../../src/base/errors.js';
import { hashId, valueId } from '../../src/base/ids.js';
import { KeyWalk, type WalkQuery } from '../../src/kv/listing/walk.js';
import { idOf, type SimNode, World, type WorldOptions } from './world.js';

const numbered = (count: number, prefix: string) => Array.from({ length: count }, (_, n) => `${prefix}${n}`);

async function worldWith(keys: string[], { size = 3, ...options }: WorldOptions = {}) {
  const walks = new Map<object, KeyWalk>();
  const world: World = new World({
    shape: { partitionCount: 16, ringPointsPerNode: 8 },
    maxBytes: 16 << 20,
    ...options,
    size: 0,
    tamper(core) {
      const [, process] = attach.mock.lastCall;
      walks.set(core, new KeyWalk(core, attach.mock.results.at(-1).value, process));
    },
  });
  const attach = vi.spyOn(world.wires, 'attach');
  world.add(size);
  await world.settle();
  const written = await world.finish(Promise.all(world.nodes[0].writeBatch(keys.map((key) => ({ key, value: 'v' })))));
  expect(written).not.toContain(false);
  await world.run(100);
  const page = (node: SimNode, query: Partial<WalkQuery> = {}) =>
    world.finish(
      walks
        .get(node.core)
        .page({ tenant: 'default', prefix: '', cursor: 0, count: 50, consistency: 'quorum', ...query }),
    );
  async function walk(query: Partial<WalkQuery> = {}) {
    const pages: string[][] = [];
    let cursor = 0;
    do {
      const next = await page(world.nodes[0], { ...query, cursor });
      pages.push(next.entries.map(({ key }) => key));
      cursor = next.cursor;
    } while (cursor !== 0);
    return pages;
  }
  async function count(query: Partial<WalkQuery>) {
    const usual = { tenant: 'default', prefix: '', cursor: 0, consistency: 'quorum' };
    return world.finish(walks.get(world.nodes[0].core).count({ ...usual, ...query }));
  }
  return { world, page, walk, count };
}

test('a walk gives each key once, and reads each record about once however many pages it has', async () => {
  const keys = numbered(4000, 'k');
  const { world, walk } = await worldWith(keys, { size: 5, shape: { partitionCount: 512, ringPointsPerNode: 64 } });
  let visited = 0;
  for (const { store } of world.cores) {
    const scan = store.values.scan.bind(store.values);
    store.values.scan = (partition, visit) => {
      visited += store.values.count(partition);
      scan(partition, visit);
    };
  }
  const pages = await walk({ count: 200 });
  expect(pages.flat().sort()).toEqual(keys.sort());
  expect(pages.length).toBeGreaterThan(15);
  expect(visited).toBeLessThan(1.6 * 3 * keys.length);
});

test('a page ends inside a large partition, but never between keys with one hash', async () => {
  const seen = new Map<number, string>();
  let twins: string[] | undefined;
  for (let n = 0; !twins; n++) {
    const key = (Math.imul(n, 2654435761) >>> 0).toString(36);
    const hash = hashId(idOf(key));
    if (seen.has(hash)) twins = [seen.get(hash), key];
    seen.set(hash, key);
  }
  const keys = [...numbered(60, 'k:'), ...twins];
  const pages = await (await worldWith(keys)).walk({ count: 1 });
  expect(pages.flat().sort()).toEqual(keys.sort());
  expect(pages.filter((page) => page.length > 1).map((page) => page.sort())).toEqual([twins.sort()]);
});

test('a prefix is plain text, and other tenants, purged keys and keys that one owner failed to delete stay out', async () => {
  const { world, walk } = await worldWith(['a*1', 'a*deleted', 'a*purged', 'ab']);
  const [first, , third] = world.nodes;
  for (const { store } of world.cores) {
    store.values.put(
      valueId('other', 'a*2'),
      { version: 1, origin: 'n1', deadlineMs: Infinity },
      Buffer.alloc(1),
      true,
    );
  }
  await world.finish(first.purge({ prefix: 'a*p' }));
  world.wires.add(({ to, method }) => (to === third.address && method.startsWith('values') ? Infinity : undefined));
  await world.finish(first.write('a*deleted', undefined));
  expect(third.holds('a*deleted')).toBe('v');
  expect((await walk({ prefix: 'a*' })).flat()).toEqual(['a*1']);
  expect((await walk({ tenant: 'other' })).flat()).toEqual(['a*2']);
});

test('a count by tag takes each key once, and not by the tag of a copy that is behind', async () => {
  const { world, count } = await worldWith(numbered(200, 'plain'));
  const [first, , third] = world.nodes;
  await world.finish(Promise.all(first.writeBatch(numbered(50, 'k').map((key) => ({ key, value: 'v', tags: ['t'] })))));
  await world.run(100);
  world.wires.add(({ to, method }) => (to === third.address && method.startsWith('values') ? Infinity : undefined));
  await world.finish(first.write('k0', 'untagged'));
  await world.finish(first.write('late', 'v', { tags: ['other', 't'] }));
  expect(third.holds('k0')).toBe('v');
  expect(await count({ tag: 't', prefix: 'k' })).toMatchObject({ count: 49, cursor: 0, progress: 1 });
  expect([(await count({ tag: 't' })).count, (await count({})).count]).toEqual([50, 251]);
});

test('a walk fails if it could lack keys, though most nodes answer', async () => {
  const { world, walk } = await worldWith(numbered(100, 'k'), { replication: 1, deadAfterMs: 600_000 });
  world.nodes[2].crash();
  await expect(walk()).rejects.toThrow('no answer from n3');
});

test('a node of the first release is named', async () => {
  const { world, walk } = await worldWith(['k']);
  world.wires.firstRelease.add('n2');
  await expect(walk()).rejects.toThrow('still on the first release: n2');
});

test.each([1, 3, 5, 8])('every lasting key comes once while nodes and keys change, seed %i', async (seed) => {
  const keys = numbered(300, 'lasting');
  const { world, page } = await worldWith(keys, { seed, size: 4 });
  const [first, second, third, fourth] = world.nodes;
  const faults = [
    () => world.add(2),
    () => fourth.restart(),
    () => third.pause(4000),
    () => void second.drainAndStop(),
  ];
  for (const fault of faults) {
    const found: string[] = [];
    for (let cursor = 0, pages = 0; ; pages++) {
      expect(pages).toBeLessThan(500);
      if (pages === seed) fault();
      void first.write(`passing${pages % 7}`, pages % 3 === 0 ? undefined : 'v');
      void first.write(keys[(pages * 31) % keys.length], 'again');
      await world.run(world.chance.between(0, 150));
      const next = await page(pages % 2 === 0 ? first : fourth, { cursor, count: 10 }).catch((error) => {
        if (!(error instanceof UnavailableError)) throw error;
      });
      if (!next) continue;
      found.push(...next.entries.map(({ key }) => key));
      cursor = next.cursor;
      if (cursor === 0) break;
    }
    expect(found.filter((key) => key.startsWith('lasting')).sort()).toEqual(keys.toSorted());
    await world.settle();
  }
});

test('a node that is cut off, and whose partitions have moved, gives no page', async () => {
  const { world, page } = await worldWith(numbered(100, 'k'), { size: 5 });
  const [first, second, ...rest] = world.nodes;
  world.isolate(first, second);
  await world.settle(rest);
  await expect(page(first)).rejects.toThrow(UnavailableError);
});
