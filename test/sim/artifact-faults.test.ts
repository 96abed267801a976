import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { StorageError } from '../../src/artifacts/tiers/copies.js';
import type { Artifacts } from '../../src/artifacts/types.js';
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
const held = ({ nodes }: ArtifactNodes) => nodes.map((node) => node.store.stats().artifacts);
const countOf = ({ calls }: ArtifactNodes, method: string) => calls.filter((each) => each === method).length;

/** Stores an artifact on those nodes alone. */
async function putOn(cluster: ArtifactNodes, holders: number[], key: string, size = KIB) {
  const { owners } = cluster;
  cluster.owners = holders;
  await run(put(cluster.nodes[holders[0]], key, bytesOf(key, size)));
  cluster.owners = owners;
  return digestOf(bytesOf(key, size));
}

/** As background repair does. */
async function everySecond(seconds: number, work: () => Promise<unknown>) {
  for (const endMs = Date.now() + seconds * 1000; Date.now() < endMs; await pass(1000)) await run(work());
}

/** Until the result is restored, the node fails every write that takes an artifact past `bytesMax`. */
function refuseWrites({ store }: ArtifactNode, bytesMax = 0) {
  const reserve = store.artifacts.reserve.bind(store.artifacts);
  return vi.spyOn(store.artifacts, 'reserve').mockImplementation(async (...request) => {
    const writer = await reserve(...request);
    const write = writer.write.bind(writer);
    let bytes = 0;
    writer.write = (chunk) => {
      bytes += chunk.length;
      if (bytes > bytesMax) throw new StorageError('the disk is full');
      return write(chunk);
    };
    return writer;
  });
}

describe('a miss while a node is paused', () => {
  // Every route of every tool reads through one of these.
  const READS = ['stat', 'statScratch', 'peek', 'open'] as const satisfies (keyof Artifacts)[];
  const SHAPES = [
    { size: 3, owners: [0, 1, 2], paused: [1], asked: 0 },
    { size: 2, owners: [0, 1], paused: [1], asked: 0 },
    { size: 4, owners: [0, 1, 2], paused: [0], asked: 3 },
    { size: 4, owners: [0, 1, 2], paused: [3], asked: 0 },
    { size: 2, owners: [0], paused: [1], asked: 0 },
    { size: 6, owners: [0, 1, 2], paused: [4, 5], asked: 3 },
  ];

  test.each(SHAPES)('waits 200 ms once, as a hit does: %j', async ({ size, owners, paused, asked }) => {
    for (const method of READS) {
      const cluster = new ArtifactNodes({ size });
      cluster.owners = owners;
      for (const index of paused) cluster.nodes[index].silentSinceMs = Date.now();
      const miss = () => cluster.nodes[asked].artifacts[method](nameOf('absent'));
      expect(await run(miss(), 240)).toBeUndefined();
      // Through the time in which the node is not yet suspected, and past the first call's time-out.
      for (let step = 0; step < 8; step++, await pass(450)) expect(await run(miss(), 40)).toBeUndefined();
    }
  });

  test('does not hold up the look for a newer version that comes before a hit in the bucket', async () => {
    const { nodes } = new ArtifactNodes();
    nodes[1].silentSinceMs = Date.now();
    expect(await run(nodes[0].transfer.newestVersion(nameOf('absent')), 440)).toBe(0);
  });

  test.each([
    { why: 'is the only owner', owners: [1], newcomers: [], slow: [1] },
    { why: 'is the only owner that has caught up', owners: [1], newcomers: [0, 2], slow: [1] },
    { why: 'is one of a slow majority of owners', owners: [0, 1, 2], newcomers: [], slow: [1, 2] },
    { why: 'is one of a slow majority of members', owners: [0], newcomers: [], slow: [1, 2] },
  ])('is no miss if the slow holder $why', async ({ owners, newcomers, slow }) => {
    const cluster = new ArtifactNodes();
    const digest = await putOn(cluster, slow, 'k');
    Object.assign(cluster, { owners, newcomers });
    for (const index of slow) cluster.nodes[index].lagMs = 900;
    expect(await run(read(cluster.nodes[0], 'k'))).toBe(digest);
  });

  test('is no miss once the holder has answered a later question', async () => {
    const cluster = new ArtifactNodes();
    const [asked, holder] = cluster.nodes;
    const digest = await putOn(cluster, [1], 'k');
    holder.silentSinceMs = Date.now();
    await run(read(asked, 'absent'));
    holder.silentSinceMs = undefined;
    holder.lagMs = 50;
    await run(read(asked, 'absent'));
    await pass(100);
    expect(await run(read(asked, 'k'))).toBe(digest);
  });

  test.each(READS)('is not held against the next run of that node, by %s', async (method) => {
    const cluster = new ArtifactNodes({ size: 2 });
    const [asked, holder] = cluster.nodes;
    cluster.owners = [0, 1];
    await putOn(cluster, [0], 'replaced');
    holder.silentSinceMs = Date.now();
    await run(read(asked, 'absent'));
    // It is back before the question to its earlier run has timed out.
    holder.silentSinceMs = undefined;
    holder.member.incarnation = 99;
    await putOn(cluster, [1], 'replaced', 2 * KIB);
    expect(await run(asked.artifacts[method](nameOf('replaced')))).toMatchObject({ size: 2 * KIB });
  });

  test('does not let a deletion pass below the copy of a slow node', async () => {
    const cluster = new ArtifactNodes({ size: 4, skewsMs: [0, 0, 0, 3e10] });
    await putOn(cluster, [3], 'k');
    cluster.nodes[3].lagMs = 900;
    await run(cluster.nodes[0].artifacts.delete(nameOf('k')));
    expect(await run(read(cluster.nodes[3], 'k'))).toBeUndefined();
  });
});

describe('an upload while an owner is paused', () => {
  const UPLOADS = [10 * KIB, 3 * MIB].flatMap((size) =>
    [true, false].flatMap((sized) => [0, 3].map((through) => ({ size, sized, through }))),
  );

  test.each(UPLOADS)('goes on without it, and repair makes up its copy: %j', async ({ size, sized, through }) => {
    const cluster = new ArtifactNodes({ size: 4 });
    const { nodes } = cluster;
    const bytes = bytesOf('k', size);
    nodes[1].silentSinceMs = Date.now();
    await run(put(nodes[through], 'first', bytes, { sized }), 600);
    await run(put(nodes[through], 'second', bytes, { sized }), 200);
    expect(held(cluster)).toEqual([2, 0, 2, 0]);
    nodes[1].silentSinceMs = undefined;
    expect(await run(read(nodes[1], 'first'))).toBe(digestOf(bytes));
    await run(nodes[1].sync.repair(0, nodes[0].member));
    expect(held(cluster)).toEqual([2, 2, 2, 0]);
  });

  test('never sends it the bytes again, since their buffer may by then hold another upload', async () => {
    const cluster = new ArtifactNodes();
    const { nodes } = cluster;
    nodes[1].silentSinceMs = Date.now();
    await run(put(nodes[0], 'k', bytesOf('k', KIB), { sized: false }));
    nodes[1].silentSinceMs = undefined;
    await pass(10_000);
    expect(countOf(cluster, 'artifact.store')).toBe(2);
  });

  test.each([10 * KIB, 3 * MIB])('of %i bytes waits for a paused majority of the owners', async (size) => {
    const cluster = new ArtifactNodes();
    const paused = cluster.nodes.slice(1);
    for (const node of paused) node.silentSinceMs = Date.now();
    setTimeout(() => paused.forEach((node) => void Object.assign(node, { silentSinceMs: undefined })), 1500);
    await run(put(cluster.nodes[0], 'k', bytesOf('k', size)));
    expect(held(cluster)).toEqual([1, 1, 1]);
  });

  test.each([10 * KIB, 3 * MIB])('of %i bytes waits for an owner that is slow but answers pings', async (size) => {
    const cluster = new ArtifactNodes();
    cluster.nodes[1].lagMs = 1800;
    await run(put(cluster.nodes[0], 'k', bytesOf('k', size)));
    expect(held(cluster)).toEqual([1, 1, 1]);
  });
});

describe('a node that cannot write', () => {
  async function lacking(sizes: number[]) {
    const cluster = new ArtifactNodes();
    for (const [index, size] of sizes.entries()) await putOn(cluster, [0, 1], `k${index}`, size);
    const [source, , node] = cluster.nodes;
    return { cluster, node, repair: () => node.sync.repair(0, source.member) };
  }

  test('tries ever more rarely, and fetches all within a minute of being mended', async () => {
    const { cluster, node, repair } = await lacking(Array(40).fill(10 * KIB));
    const fault = refuseWrites(node);
    await everySecond(120, repair);
    expect(countOf(cluster, 'artifact.open')).toBeLessThan(20);
    cluster.calls.length = 0;
    await everySecond(600, repair);
    expect(countOf(cluster, 'artifact.open')).toBeLessThanOrEqual(10);
    expect(countOf(cluster, 'artifact.list')).toBeLessThanOrEqual(10);
    expect(await run(repair())).toMatchObject({ failed: true });
    fault.mockRestore();
    await everySecond(62, repair);
    expect(held(cluster)).toEqual([40, 40, 40]);
  });

  test('says that its catch-up is unfinished, and finishes it later, whatever it has evicted', async () => {
    const { cluster, node, repair } = await lacking([KIB, KIB]);
    vi.spyOn(node.store.artifacts, 'evictedUpTo').mockReturnValue(Infinity);
    const fault = refuseWrites(node);
    await run(node.sync.catchUp(0, [cluster.nodes[0].member]));
    expect(cluster.warnings).toEqual([expect.stringContaining('lacks artifacts of its share')]);
    fault.mockRestore();
    await everySecond(3, repair);
    expect(held(cluster)).toEqual([2, 2, 2]);
    // From then on, repair leaves alone what the node may have evicted.
    await putOn(cluster, [0, 1], 'later');
    await run(repair());
    expect(held(cluster)).toEqual([3, 3, 2]);
  });

  test('finishes such a catch-up from a second owner, when the first held only a part', async () => {
    const { cluster, node } = await lacking([KIB]);
    await putOn(cluster, [1], 'only on the second');
    vi.spyOn(node.store.artifacts, 'evictedUpTo').mockReturnValue(Infinity);
    const fault = refuseWrites(node);
    await run(node.sync.catchUp(0, [cluster.nodes[0].member]));
    fault.mockRestore();
    for (const { member } of cluster.nodes.slice(0, 2)) await everySecond(3, () => node.sync.repair(0, member));
    expect(held(cluster)).toEqual([1, 2, 2]);
  });

  test('fetches at once when an upload has shown that it can write again', async () => {
    const { cluster, node, repair } = await lacking([KIB, KIB]);
    const fault = refuseWrites(node);
    await everySecond(80, repair);
    fault.mockRestore();
    await run(put(node, 'new', bytesOf('new', KIB)));
    expect(await run(repair())).toEqual({ compared: 3, copied: 2 });
    expect(held(cluster)).toEqual([3, 3, 3]);
  });

  test('still fetches what fits and what was deleted, and small uploads do not end its pause', async () => {
    const { cluster, node, repair } = await lacking([2 * MIB, ...Array(20).fill(KIB)]);
    refuseWrites(node, MIB);
    await everySecond(120, repair);
    expect(held(cluster)).toEqual([21, 21, 20]);
    cluster.owners = [0, 1];
    await run(cluster.nodes[0].artifacts.delete(nameOf('k1')));
    cluster.owners = [0, 1, 2];
    cluster.calls.length = 0;
    await everySecond(120, () => put(node, 'new', bytesOf('new', KIB)).then(repair));
    expect(held(cluster)).toEqual([21, 21, 20]);
    expect(countOf(cluster, 'artifact.open')).toBeLessThanOrEqual(2);
  });
});

describe('a hand-over', () => {
  /** Node 3 is no owner, and has the only copy of `k`. */
  async function stray(size = KIB) {
    const cluster = new ArtifactNodes({ size: 4 });
    const digest = await putOn(cluster, [3], 'k', size);
    const [holder] = cluster.nodes.slice(3);
    return { cluster, digest, holder, owners: cluster.nodes.slice(0, 3), release: () => holder.sync.release(0) };
  }

  test('reaches owners that have evicted a newer version', async () => {
    const { cluster, digest, owners, release } = await stray();
    for (const key of ['k', 'other']) await run(put(owners[0], key, bytesOf('large', 20 * MIB)));
    expect(held(cluster)).toEqual([1, 1, 1, 1]);
    await run(release());
    expect(await run(read(owners[0], 'k'))).toBe(digest);
    expect(held(cluster)).toEqual([2, 2, 2, 0]);
  });

  test('keeps what is too large for the owners, lets the rest go, and asks ever more rarely', async () => {
    const { cluster, digest, owners, release } = await stray(MIB);
    await putOn(cluster, [3], 'small');
    for (const { store } of owners) {
      vi.spyOn(store.artifacts, 'limitFor').mockReturnValue({ sizeMax: 100 * KIB, quotaBytes: undefined });
    }
    await everySecond(300, release);
    expect(held(cluster)).toEqual([1, 1, 1, 1]);
    expect(await run(read(owners[0], 'k'))).toBe(digest);
    expect(countOf(cluster, 'artifact.adopt')).toBeLessThan(3 * 12);
  });

  test('keeps a copy that could not be opened just then', async () => {
    const { cluster, holder, release } = await stray();
    const fault = vi.spyOn(holder.store.artifacts, 'open').mockReturnValue(undefined);
    await run(release());
    expect(held(cluster)).toEqual([0, 0, 0, 1]);
    fault.mockRestore();
    await everySecond(3, release);
    expect(held(cluster)).toEqual([1, 1, 1, 0]);
  });

  test('does not take the word of owners of the first release, which skip what they may have evicted', async () => {
    const { cluster, owners, release } = await stray();
    await putOn(cluster, [0, 1, 2, 3], 'taken');
    for (const owner of owners) {
      owner.protocol = 1;
      cluster.override(owner, 'artifact.adopt', () => 'done');
    }
    await run(release());
    expect(held(cluster)).toEqual([1, 1, 1, 1]);
    expect(cluster.nodes[3].sync.digest(0)).not.toBe(owners[0].sync.digest(0));
  });

  test.each([
    { refusing: 1, expected: [0, 1, 1, 0] },
    { refusing: 2, expected: [0, 0, 1, 1] },
  ])('needs a majority of the owners ($refusing cannot write)', async ({ refusing, expected }) => {
    const { cluster, owners, release } = await stray();
    for (const owner of owners.slice(0, refusing)) refuseWrites(owner);
    await run(release());
    expect(held(cluster)).toEqual(expected);
  });
});
