// What the near cache costs, and what it keeps in bounds.

import { expect, test, vi } from 'vitest';
import { valueId } from '../../src/base/ids.js';
import { BAR_MS, GRANT_MS } from '../../src/kv/limits.js';
import { Holdings } from '../../src/kv/near/holdings.js';
import { BAR_MS_MAX, Penalty } from '../../src/kv/near/penalty.js';
import { writeOne } from '../support/promised-values.js';
import { SimClient } from './near-client.js';
import { delayTo, hold, isNearHit, untilGranted, worldWithNearCopy } from './near-script.js';
import { KEYS, lose, MANY_PARTITIONS, writeAll } from './script.js';
import { type SimNode, World } from './world.js';

async function timeWrite(world: World, node: SimNode, key = 'k'): Promise<number> {
  const startedAt = world.now;
  expect(await world.finish(node.write(key, `v${world.now}`))).toBe(true);
  return world.now - startedAt;
}

/** Gives the share of near hits in the last pass. */
async function readPasses(world: World, client: SimClient, keys: string[], passes: number): Promise<number> {
  let before = 0;
  for (let pass = 0; pass < passes; pass++) {
    await world.run(100);
    before = client.hits;
    await world.finish(Promise.all(keys.map((key) => client.read(key))));
  }
  return (client.hits - before) / keys.length;
}

const nearOf = (node: SimNode) => node.core.counts().near;

test('a client that is well delays a write by one round trip', async () => {
  const { world, other, owner } = await worldWithNearCopy();
  expect(await timeWrite(world, other)).toBeLessThan(5);
  expect(nearOf(owner)).toMatchObject({ clients: 1, keys: 0, waits: 1, timeouts: 0 });
});

test.each([1, 3])('a hung client delays the writes of %i node(s) once, by less than a grant', async (size) => {
  const { world, client, other, owner } = await worldWithNearCopy({ size });
  await world.finish(other.write('second', 'v'));
  await hold(world, client, 'second');
  await untilGranted(world, client);
  client.process.pausedUntil = Infinity;

  const firstMs = await timeWrite(world, other);
  expect(firstMs).toBeGreaterThan(GRANT_MS / 3);
  expect(firstMs).toBeLessThan(GRANT_MS * 1.05);
  expect(await timeWrite(world, other)).toBeLessThan(3);
  expect(await timeWrite(world, other, 'second')).toBeLessThan(3);
  expect(nearOf(owner).timeouts).toBe(1);
});

test('a hung client does not delay a key that it does not hold', async () => {
  const { world, client, other } = await worldWithNearCopy();
  client.process.pausedUntil = Infinity;
  void other.write('k', 'new');
  await world.run(5);
  expect(await timeWrite(world, other, 'unheld')).toBeLessThan(3);
});

test('a client that asks for grants and confirms nothing gets none for a while', async () => {
  const { world, client, other } = await worldWithNearCopy();
  const lift = lose(world, ({ request }) => (request as { heard?: number })?.heard);
  await timeWrite(world, other);
  lift();
  const startedAt = world.now;
  await hold(world, client);
  expect(world.now - startedAt).toBeGreaterThan(0.9 * BAR_MS);
});

/** The client keeps reading `k`, which is written whenever it holds it. Gives the share of the time that writes waited. */
async function shareWaited({ world, client, other }: Awaited<ReturnType<typeof worldWithNearCopy>>, forMs: number) {
  let waitedMs = 0;
  for (const endsAt = world.now + forMs; world.now < endsAt; await world.run(50)) {
    if (await isNearHit(world, client)) waitedMs += await timeWrite(world, other);
  }
  return waitedMs / forMs;
}

test('a client that is slow but never times out is barred for longer and longer, and comes back once it is well', async () => {
  const scene = await worldWithNearCopy();
  const { world, client, owner } = scene;
  const lift = delayTo(world, client, 30);
  await shareWaited(scene, 30_000);
  expect(await shareWaited(scene, 30_000)).toBeLessThan(0.02);
  expect(nearOf(owner).timeouts).toBe(0);
  expect(nearOf(owner).bars).toBeGreaterThan(3);
  expect(nearOf(owner).bars).toBeLessThan(8);
  lift();
  await world.run(BAR_MS_MAX);
  await hold(world, client);
  expect(world.violations()).toEqual([]);
});

test('a quick client is never barred, however often its keys change, nor for the stalls of its node', async () => {
  const scene = await worldWithNearCopy({ size: 1 });
  const { world, client, owner } = scene;
  await shareWaited(scene, 3000);
  for (let stall = 0; stall < 30; stall++) {
    await hold(world, client);
    await untilGranted(world, client);
    const write = owner.write('k', `stall ${stall}`);
    await world.run(0.01);
    owner.pause(60);
    await world.finish(write);
  }
  expect(nearOf(owner).waits).toBeGreaterThan(40);
  expect(nearOf(owner).bars).toBe(0);
});

test('bars double up to a limit, and shrink again while the client is well', () => {
  const penalty = new Penalty(() => {});
  let nowMs = 0;
  const secondsBarredAfter = (wellMs: number): number => {
    nowMs += wellMs;
    const fromMs = nowMs;
    for (penalty.bar(nowMs); penalty.isBarred(nowMs); nowMs += 1000) penalty.bar(nowMs);
    return (nowMs - fromMs) / 1000;
  };
  const wellMs = [0, 0, 0, 0, 0, 0, 0, 30_000, 10_000, 3_600_000];
  expect(wellMs.map(secondsBarredAfter)).toEqual([1, 2, 4, 8, 16, 32, 32, 8, 8, 1]);
});

test('a client that closes gives its grant back', async () => {
  const { world, client, other, owner } = await worldWithNearCopy();
  client.cache.close();
  await world.run(2);
  expect(await timeWrite(world, other)).toBeLessThan(3);
  expect(nearOf(owner)).toMatchObject({ clients: 0, keys: 0, bytes: 0, waits: 0 });
});

test('an idle client sends nothing, delays nobody, and finds what has not changed still there', async () => {
  const { world, client, other } = await worldWithNearCopy();
  await world.finish(other.write('kept', 'v'));
  await hold(world, client, 'kept');
  await world.run(3000);
  const [sent, grants] = [client.sent, world.wires.sent.get('grant')];
  expect(await timeWrite(world, other)).toBeLessThan(3);
  await world.run(10_000);
  expect([client.sent, world.wires.sent.get('grant')]).toEqual([sent, grants]);
  expect([client.cache.copies.has('k'), client.cache.copies.has('kept')]).toEqual([false, true]);
});

test("tracking counts in the store's budget, stays within its share, and is given back", async () => {
  const world = await World.formed({ size: 1, maxBytes: 256 << 10 });
  const [node] = world.nodes;
  await writeAll(world, node, 'v');
  const usedBefore = node.core.store.stats().usedBytes;
  const client = new SimClient(world, 'client', { nodes: [node] });
  await readPasses(world, client, KEYS, 4);
  await world.run(10);
  const { keys, bytes } = nearOf(node);
  expect(keys).toBeGreaterThan(40);
  expect(client.cache.copies.size).toBe(keys);
  expect(bytes).toBeLessThanOrEqual(16 << 10);
  expect(node.core.store.stats().usedBytes - usedBefore).toBeGreaterThanOrEqual(bytes);
  client.cache.close();
  await world.run(10);
  expect(node.core.store.stats().usedBytes).toBe(usedBefore);
});

test('a purge by prefix takes back the keys that it covers, few or many, and no others', async () => {
  const world = await World.formed({ size: 1, maxBytes: 4 << 20 });
  const [node] = world.nodes;
  const client = new SimClient(world, 'client', { nodes: [node] });
  for (const prefix of ['key-19', 'key-1', 'key-7', 'key', 'key-199', 'absent']) {
    await writeAll(world, node, prefix);
    expect(await readPasses(world, client, KEYS, 4)).toBe(1);
    const recalls = vi.spyOn(Holdings.prototype, 'recallKey');
    await world.finish(node.purge({ prefix }));
    const spared = KEYS.filter((key) => !key.startsWith(prefix));
    expect([...client.cache.copies.keys()].sort()).toEqual(spared.sort());
    expect(recalls).toHaveBeenCalledTimes(KEYS.length - spared.length);
    recalls.mockRestore();
  }
});

test('a client tells the node what it pushes out', async () => {
  const world = await World.formed({ size: 1 });
  await writeAll(world, world.nodes[0], 'v');
  const client = new SimClient(world, 'client', { nodes: world.nodes, maxBytes: 8 << 10 });
  for (const key of KEYS.slice(0, 40)) await hold(world, client, key);
  expect(client.cache.bytes).toBeLessThanOrEqual(8 << 10);
  expect(nearOf(world.nodes[0]).keys).toBe(client.cache.copies.size);
  expect(client.cache.copies.size).toBeLessThan(20);
});

test("one tenant's many clients do not push out another tenant's keys", async () => {
  const world = await World.formed({ size: 1, maxBytes: 256 << 10 });
  const [node] = world.nodes;
  const own = KEYS.slice(0, 20);
  await writeAll(world, node, 'v');
  await world.finish(Promise.all(own.map((key) => writeOne(node.core, valueId('b', key), Buffer.from('b'), 0, 'all'))));
  const modest = new SimClient(world, 'modest', { nodes: [node], tenant: 'b' });
  await readPasses(world, modest, own, 4);
  // Each holds fewer keys than the modest one.
  for (let at = 0; at < 10; at++) {
    await readPasses(world, new SimClient(world, `c${at}`, { nodes: [node] }), KEYS.slice(10 * at, 10 * at + 10), 3);
  }
  expect(nearOf(node).keys).toBeLessThan(70);
  expect(modest.cache.copies.size).toBe(own.length);
});

test('near hits keep a key from being evicted on all its owners', async () => {
  const { world, client, other } = await worldWithNearCopy({ maxBytes: 256 << 10 });
  await world.finish(other.write('cold', 'v'));
  await hold(world, client, 'cold');
  for (let at = 0; at < 1500; at++) {
    void other.write(`filler${at}`, `f${at}`, { bytes: 600 });
    void other.read(`filler${at - 3}`);
    expect(await isNearHit(world, client)).toBe(true);
    await world.run(25);
  }
  expect(world.nodes.map((node) => [node.holds('k'), node.holds('cold')])).toEqual(Array(3).fill(['old', undefined]));
});

test('through a balancer, a client finds an owner for every key', async () => {
  const world = await World.formed({ size: 5, replication: 2, shape: MANY_PARTITIONS, maxBytes: 4 << 20 });
  await writeAll(world, world.nodes[0], 'v');
  const client = new SimClient(world, 'client', { nodes: 'balancer' });
  expect(await readPasses(world, client, KEYS, 60)).toBe(1);
  expect(world.nodes.every((node) => nearOf(node).clients <= 1)).toBe(true);
});

test("with one node's URL, a client holds that node's keys, and soon stops looking for others", async () => {
  const world = await World.formed({ size: 5, shape: MANY_PARTITIONS, maxBytes: 4 << 20 });
  const [node] = world.nodes;
  const keys = KEYS.slice(0, 20);
  await writeAll(world, node, 'v', keys);
  const client = new SimClient(world, 'client', { nodes: [node] });
  const owned = keys.filter((key) => world.ownersOf(key).includes(node));
  expect(await readPasses(world, client, keys, 300)).toBe(owned.length / keys.length);
  expect(client.dials).toBeLessThan(12);
});

test('a client moves on from a node that hangs, and a drain closes its connection', async () => {
  const world = await World.formed({ size: 5, deadAfterMs: 2000 });
  await world.finish(world.nodes[0].write('k', 'v'));
  const client = new SimClient(world, 'client', { nodes: world.nodes });
  await hold(world, client);
  const holder = () => world.active.find((node) => node.process.isRunning && nearOf(node).keys > 0) as SimNode;
  const hung = holder();
  hung.pause(1e9);
  hung.retired = true;
  for (let pass = 0; pass < 100; pass++) {
    void client.read('k');
    await world.run(100);
  }
  await hold(world, client);
  const drained = holder();
  void drained.drainAndStop();
  expect(nearOf(drained).clients).toBe(0);
  await world.run(5000);
  await hold(world, client);
});

test('with a member of the first release, reads go without the near cache', async () => {
  const world = await World.formed();
  world.wires.firstRelease.add(world.nodes[0].address);
  await world.finish(world.nodes[1].write('k', 'v'));
  const client = new SimClient(world, 'client', { nodes: world.nodes.slice(1) });
  await readPasses(world, client, ['k'], 20);
  expect([client.hits, await world.finish(client.read('k'))]).toEqual([0, 'v']);
});
