import { Readable } from 'node:stream';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { TooLargeError, UnavailableError } from '../../src/base/errors.js';
import {
  type ArtifactNode,
  ArtifactNodes,
  bytesOf,
  digestOf,
  KIB,
  MIB,
  nameOf,
  put,
  read,
  run,
} from '../support/artifact-nodes.js';

beforeEach(() => void vi.useFakeTimers({ now: 1_800_000_000_000 }));
afterEach(() => void vi.useRealTimers());

const pass = (ms: number) => vi.advanceTimersByTimeAsync(ms);
const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
const held = (nodes: ArtifactNode[]) => nodes.map((node) => node.store.stats().artifacts);
const used = (nodes: ArtifactNode[]) => nodes.map((node) => node.store.stats().usedBytes);
const readAll = (nodes: ArtifactNode[], key: string) => run(Promise.all(nodes.map((node) => read(node, key))));
const silence = (node: ArtifactNode) => {
  node.silentSinceMs ??= Date.now();
};
/** Runs `work` while the others know the node to be gone. */
async function without(node: ArtifactNode, work: () => Promise<unknown>) {
  silence(node);
  await pass(3000);
  await run(work());
  node.silentSinceMs = undefined;
}
const SMALL_AND_LARGE = [10 * KIB, 3 * MIB];

describe('uploads', () => {
  test.each([true, false])('every size is read back through owners and others (size known: %s)', async (sized) => {
    const { nodes } = new ArtifactNodes({ size: 4 });
    const sizes = [0, 1, 64 * KIB, 64 * KIB + 1, 256 * KIB, 256 * KIB + 1, 512 * KIB, 18 * MIB + 7];
    for (const [index, size] of sizes.entries()) {
      const bytes = bytesOf('k', size);
      expect((await run(put(nodes[index % 4], `k${size}`, bytes, { sized }))).size).toBe(size);
      expect(await readAll(nodes, `k${size}`)).toEqual(Array(4).fill(digestOf(bytes)));
    }
    expect(held(nodes)).toEqual([8, 8, 8, 0]);
  });

  test('a small artifact takes one message per owner, and so does reading it', async () => {
    const { nodes, calls } = new ArtifactNodes({ size: 4 });
    await run(put(nodes[3], 'k', bytesOf('k', 10 * KIB)));
    expect(calls.splice(0)).toEqual(Array(3).fill('artifact.store'));
    await run(Promise.all(Array.from({ length: 50 }, () => read(nodes[3], 'k'))));
    // The question about purges is shared by a second's reads.
    expect(calls).toEqual([...Array(3).fill('artifacts.purged'), ...Array(3).fill('artifact.stat')]);
  });

  test.each(SMALL_AND_LARGE)('a later upload of %i bytes replaces one from a clock a year ahead', async (size) => {
    const cluster = new ArtifactNodes({ size: 4, skewsMs: [3e10] });
    await run(put(cluster.nodes[0], 'k', bytesOf('old', size)));
    await run(put(cluster.nodes[3], 'k', bytesOf('new', size)));
    expect(await readAll(cluster.nodes, 'k')).toEqual(Array(4).fill(digestOf(bytesOf('new', size))));
  });

  test.each([1, 2, 3, 4, 5])('of racing writers one wins whole, on every owner (seed %i)', async (seed) => {
    const { nodes } = new ArtifactNodes({ size: 4, seed });
    const bodies = nodes.map((_, index) => bytesOf(`w${index}`, seed % 2 ? 10 * KIB : MIB));
    await run(Promise.all(nodes.map((node, index) => put(node, 'k', bodies[index]))));
    expect(new Set(nodes.slice(0, 3).map((node) => node.sync.digest(0))).size).toBe(1);
    expect(bodies.map(digestOf)).toContain(await run(read(nodes[3], 'k')));
  });

  test('a cut upload leaves the older version and gives its room back', async () => {
    const { nodes } = new ArtifactNodes();
    await run(put(nodes[0], 'k', bytesOf('old', MIB)));
    const before = used(nodes);
    const cut = (offset: number) => offset > 2 * MIB && Promise.reject(new Error('cut'));
    await expect(run(put(nodes[0], 'k', bytesOf('new', 4 * MIB), { before: cut }))).rejects.toThrow('cut');
    await pass(100);
    expect(used(nodes)).toEqual(before);
    expect(await run(read(nodes[1], 'k'))).toBe(digestOf(bytesOf('old', MIB)));
  });

  test.each([true, false])('the limit fits and one byte more does not (size known: %s)', async (sized) => {
    const { nodes } = new ArtifactNodes({ maxBytes: 8 * MIB });
    const { sizeMax } = nodes[0].artifacts;
    await expect(run(put(nodes[0], 'k', bytesOf('k', sizeMax + 1), { sized }))).rejects.toThrow(TooLargeError);
    await run(put(nodes[0], 'k', bytesOf('k', sizeMax), { sized }));
    expect(held(nodes)).toEqual([1, 1, 1]);
  });

  test('an owner that stalls half-way is dropped within a second', async () => {
    const { nodes } = new ArtifactNodes();
    const bytes = bytesOf('k', 8 * MIB);
    await run(put(nodes[0], 'k', bytes, { before: (offset) => offset > MIB && silence(nodes[1]) }), 1000);
    expect(held(nodes)).toEqual([1, 0, 1]);
    expect(await run(read(nodes[2], 'k'))).toBe(digestOf(bytes));
  });

  test('owners give up an upload whose node has died, but not one that is slow', async () => {
    const { nodes } = new ArtifactNodes();
    await run(put(nodes[0], 'slow', bytesOf('k', MIB), { before: (offset) => offset === 500_000 && pause(50_000) }));
    expect(held(nodes)).toEqual([1, 1, 1]);
    const before = used(nodes.slice(1));
    void put(nodes[0], 'k', bytesOf('k', 4 * MIB), { before: (offset) => offset > MIB && new Promise(() => {}) });
    await pass(1000);
    silence(nodes[0]);
    expect(used(nodes)[1]).toBeGreaterThan(before[0] + 4 * MIB);
    await pass(15_000);
    expect(used(nodes.slice(1))).toEqual(before);
  });

  test.each([1, 2, 3, 4])('uploads of ten times the budget all finish, on every owner (seed %i)', async (seed) => {
    const cluster = new ArtifactNodes({ size: 4, maxBytes: 8 * MIB, seed });
    const source = bytesOf('k', cluster.nodes[0].artifacts.sizeMax);
    const uploads = Array.from({ length: 32 }, (_, index) => {
      const bytes = source.subarray(0, 300 * KIB + Math.floor(cluster.random() * (source.length - 300 * KIB)));
      const options = { sized: cluster.random() < 0.4, before: () => pause(cluster.random() * 20) };
      return put(cluster.nodes[index % 4], `k${index}`, bytes, options);
    });
    await run(Promise.all(uploads), 60_000);
    // Three uploads in four come through an owner, which does not call itself.
    expect(cluster.calls.filter((method) => method === 'artifact.publish')).toHaveLength(24 * 2 + 8 * 3);
  });

  test('of a hundred uploads through one node only some are read at once, and all arrive whole', async () => {
    const { nodes } = new ArtifactNodes({ size: 4, maxBytes: 256 * MIB });
    const source = bytesOf('k', MIB);
    const bodies = Array.from({ length: 100 }, (_, index) => source.subarray(index, 800 * KIB));
    const reading = new Set<number>();
    let readingMax = 0;
    const upload = async (bytes: Buffer, index: number) => {
      const before = () => {
        readingMax = Math.max(readingMax, reading.add(index).size);
      };
      await put(nodes[0], `k${index}`, bytes, { sized: index % 2 === 0, before });
      reading.delete(index);
    };
    await run(Promise.all(bodies.map(upload)));
    expect(readingMax).toBeLessThan(40);
    expect(await run(Promise.all(bodies.map((_, index) => read(nodes[3], `k${index}`))))).toEqual(bodies.map(digestOf));
  });

  test('an upload that is given up while it waits lets the next one in', async () => {
    const { nodes } = new ArtifactNodes({ maxBytes: 8 * MIB });
    const bytes = bytesOf('k', 4 * MIB);
    const first = put(nodes[0], 'first', bytes, { before: (offset) => offset === 0 && pause(20_000) });
    await pass(100);
    const leaving = new AbortController();
    const second = put(nodes[1], 'second', bytes, { signal: leaving.signal });
    await pass(100);
    const third = put(nodes[2], 'third', bytes.subarray(0, MIB));
    setTimeout(() => leaving.abort(new Error('left')), 3000);
    await expect(run(second, 5000)).rejects.toThrow('left');
    await run(third, 2000);
    await run(first);
  });

  test.each(SMALL_AND_LARGE)('with no owner in reach, %i bytes stay here and are handed over later', async (size) => {
    const { nodes } = new ArtifactNodes({ size: 5 });
    const bytes = bytesOf('k', size);
    for (const owner of nodes.slice(0, 3)) silence(owner);
    await run(put(nodes[3], 'k', bytes));
    await run(nodes[3].sync.release(0));
    expect(held(nodes)).toEqual([0, 0, 0, 1, 0]);
    for (const node of nodes) node.silentSinceMs = undefined;
    expect(await readAll(nodes, 'k')).toEqual(Array(5).fill(digestOf(bytes)));
    await run(nodes[3].sync.release(0));
    expect(held(nodes)).toEqual([1, 1, 1, 0, 0]);
  });
});

describe('reads', () => {
  test.each(SMALL_AND_LARGE)('an owner that missed an upload of %i bytes serves the newer one', async (size) => {
    const { nodes } = new ArtifactNodes();
    await run(put(nodes[0], 'k', bytesOf('old', size)));
    await without(nodes[2], () => put(nodes[0], 'k', bytesOf('new', size)));
    expect(await run(read(nodes[2], 'k'))).toBe(digestOf(bytesOf('new', size)));
  });

  test('a hit does not wait for a stalled owner', async () => {
    const { nodes } = new ArtifactNodes({ size: 4 });
    await run(put(nodes[0], 'k', bytesOf('k', KIB)));
    silence(nodes[0]);
    expect(await run(read(nodes[3], 'k'), 400)).toBe(digestOf(bytesOf('k', KIB)));
    expect(await run(read(nodes[3], 'k'), 60)).toBe(digestOf(bytesOf('k', KIB)));
  });

  test.each([0, 1, 2])('a stream carries on from the last copy, on node %i', async (survivor) => {
    const { nodes } = new ArtifactNodes({ size: 4 });
    const bytes = bytesOf('k', 6 * MIB);
    await run(put(nodes[0], 'k', bytes));
    const doomed = nodes.slice(0, 3).filter((_, index) => index !== survivor);
    expect(await run(read(nodes[3], 'k', () => doomed.forEach(silence)))).toBe(digestOf(bytes));
  });

  test('a stream fails rather than carry on from another version', async () => {
    const { nodes } = new ArtifactNodes({ size: 4 });
    await run(put(nodes[0], 'k', bytesOf('old', 6 * MIB)));
    await without(nodes[2], () => put(nodes[0], 'k', bytesOf('new', 6 * MIB)));
    const reading = read(nodes[3], 'k', () => nodes.slice(0, 2).forEach(silence));
    await expect(run(reading)).rejects.toThrow(UnavailableError);
  });

  test.each([0, 3])('a slow reader on node %i keeps its version while it is replaced', async (reader) => {
    const { nodes } = new ArtifactNodes({ size: 4 });
    await run(put(nodes[0], 'k', bytesOf('old', 6 * MIB)));
    const before = used(nodes);
    let replaced: Promise<unknown> | undefined;
    const replace = () => {
      replaced ??= put(nodes[1], 'k', bytesOf('new', 6 * MIB)).then(() => pause(40_000));
      return replaced;
    };
    expect(await run(read(nodes[reader], 'k', replace))).toBe(digestOf(bytesOf('old', 6 * MIB)));
    await pass(100);
    expect(used(nodes)).toEqual(before);
  });

  test.each([0, 3])('a range is read through node %i', async (reader) => {
    const { nodes } = new ArtifactNodes({ size: 4 });
    const bytes = bytesOf('k', 2 * MIB);
    await run(put(nodes[0], 'k', bytes));
    const readRange = async (start: number, end: number) => {
      const artifact = await nodes[reader].artifacts.open(nameOf('k'));
      const chunks: Buffer[] = [];
      for await (const chunk of artifact?.chunks(start, end) ?? []) chunks.push(Buffer.from(chunk));
      artifact?.close();
      return Buffer.concat(chunks);
    };
    for (const [start, end] of [
      [0, 5],
      [0, MIB + 1],
      [300_001, 1_900_000],
      [2 * MIB - 1, 3 * MIB],
    ]) {
      expect(digestOf(await run(readRange(start, end)))).toBe(digestOf(bytes.subarray(start, end)));
    }
  });

  test('an artifact that is in use outlives newer ones on every owner', async () => {
    const { nodes } = new ArtifactNodes({ size: 4, maxBytes: 4 * MIB });
    const bytes = bytesOf('k', 200 * KIB);
    await run(put(nodes[3], 'hot', bytes));
    for (let index = 0; index < 60; index++) {
      await run(read(nodes[3], 'hot'));
      await run(put(nodes[3], `cold${index}`, bytes));
    }
    for (const { store } of nodes.slice(0, 3)) {
      const ids: string[] = [];
      store.artifacts.scan(0, (id) => ids.push(id));
      expect(ids.length).toBeLessThan(30);
      expect(ids.some((id) => id.endsWith('hot'))).toBe(true);
    }
  });
});

describe('deletion and copying', () => {
  test('an owner that was away does not bring a deleted artifact back', async () => {
    const { nodes } = new ArtifactNodes();
    await run(put(nodes[0], 'k', bytesOf('k', KIB)));
    await without(nodes[2], () => nodes[0].artifacts.delete(nameOf('k')));
    await pass(6 * 24 * 3600 * 1000);
    expect(await readAll(nodes, 'k')).toEqual([undefined, undefined, undefined]);
    expect(await run(nodes[0].sync.repair(0, nodes[2].member))).toEqual({ compared: 1, copied: 0 });
    expect(await run(nodes[2].sync.repair(0, nodes[0].member))).toEqual({ compared: 1, copied: 1 });
    expect(held(nodes)).toEqual([0, 0, 0]);
    await pass(25 * 3600 * 1000);
    expect(nodes.map((node) => node.store.artifacts.count(0))).toEqual([0, 0, 0]);
  });

  test('an upload after a deletion is served', async () => {
    const { nodes } = new ArtifactNodes({ skewsMs: [3e10] });
    await run(nodes[0].artifacts.delete(nameOf('k')));
    await run(put(nodes[1], 'k', bytesOf('k', KIB)));
    expect(await run(read(nodes[2], 'k'))).toBe(digestOf(bytesOf('k', KIB)));
  });

  test('a new owner fetches two pages of artifacts, although a source dies meanwhile', async () => {
    const cluster = new ArtifactNodes({ size: 4 });
    const { nodes } = cluster;
    for (let first = 0; first < 600; first += 20) {
      const keys = Array.from({ length: 20 }, (_, index) => `k${first + index}`);
      await run(Promise.all(keys.map((key) => put(nodes[0], key, bytesOf(key, first)))));
    }
    await run(put(nodes[0], 'large', bytesOf('large', 10 * MIB)));
    setTimeout(() => silence(nodes[0]), 300);
    cluster.owners = [1, 2, 3];
    await run(nodes[3].sync.catchUp(0, [nodes[0].member, nodes[1].member]));
    expect(nodes[3].sync.digest(0)).toBe(nodes[1].sync.digest(0));
    expect(await run(read(nodes[3], 'large'))).toBe(digestOf(bytesOf('large', 10 * MIB)));
  });

  test('catch-up must be tried again if no source answers', async () => {
    const { nodes } = new ArtifactNodes();
    silence(nodes[0]);
    await expect(run(nodes[1].sync.catchUp(0, [nodes[0].member]))).rejects.toThrow('could not all be fetched');
  });

  test('repair does not fetch what this node evicted', async () => {
    const cluster = new ArtifactNodes({ maxBytes: 8 * MIB });
    const { nodes } = cluster;
    await run(put(nodes[0], 'k', bytesOf('k', 5 * MIB)));
    cluster.owners = [0];
    await run(put(nodes[0], 'other', bytesOf('other', 5 * MIB)));
    expect(await run(nodes[0].sync.repair(0, nodes[1].member))).toEqual({ compared: 1, copied: 0 });
  });
});

test.each([200 * KIB, 600 * KIB])('ranges of %i bytes on other nodes leave nothing open there', async (size) => {
  const { nodes } = new ArtifactNodes({ size: 4 });
  const bytes = bytesOf('k', size);
  await run(put(nodes[0], 'k', bytes));
  for (const [start, end] of [
    [0, 10],
    [100, size],
    [150 * KIB, size - 1],
    [size - 1, size],
  ]) {
    const artifact = await run(nodes[3].artifacts.open(nameOf('k')));
    const chunks = await run(Readable.from(artifact?.chunks(start, end) ?? []).toArray());
    artifact?.close();
    expect(digestOf(Buffer.concat(chunks))).toBe(digestOf(bytes.subarray(start, end)));
  }
  await run(nodes[3].artifacts.delete(nameOf('k')));
  expect(Math.max(...used(nodes))).toBeLessThan(10 * KIB);
});
