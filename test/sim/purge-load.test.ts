// What a stream of purges costs the other requests, and what happens when there are too many.

import { expect, test } from 'vitest';
import { OutcomeUnknownError } from '../../src/base/errors.js';
import { valueId } from '../../src/base/ids.js';
import { increment } from '../../src/kv/atomic/updates.js';
import { prefixMark, tagMark } from '../../src/kv/purge/marks.js';
import { delay, readAll, writeAll } from './script.js';
import { idOf, type SimNode, World } from './world.js';

const SPAN_MS = 3000;
/** Holds about 100 marks. */
const SMALL_ROOM = { markRoomBytes: 20_000 };

type Request = (node: SimNode, client: number, turn: number) => Promise<unknown>;

const REQUESTS: Record<string, Request> = {
  puts: async (node, client, turn) => expect(await node.write(`k${client}`, `${turn}`, { tags: ['kept'] })).toBe(true),
  increments: (node, client) => node.core.values.update(idOf(`n${client}`), increment(1n, 0, ['kept'])),
  'first increments': (node, _client, turn) => node.core.values.update(idOf(`m${turn}`), increment(1n, 0, ['kept'])),
};

/** Every node purges, by tag and by prefix, 100 times a second in all. */
function startPurges(world: World, nameOf = (turn: number) => `unrelated ${turn}`): void {
  const next = (turn: number): void => {
    const node = world.nodes[turn % world.nodes.length];
    void node.purge(turn % 2 ? { tag: nameOf(turn) } : { prefix: nameOf(turn) });
    world.agenda.after(world.chance.between(0, 20), () => next(turn + 1));
  };
  next(0);
}

/** The checker knows a write by its value. */
let turns = 0;

/** How many requests two clients of each node make, one after the other. */
async function served(world: World, request: Request): Promise<number> {
  const endAt = world.now + SPAN_MS;
  const startedAt = turns;
  const clients = [...world.nodes, ...world.nodes].map(async (node, client) => {
    while (world.now < endAt) await request(node, client, ++turns);
  });
  await world.finish(Promise.all(clients));
  return turns - startedAt;
}

async function apart(delayMs: number): Promise<World> {
  const world = await World.formed();
  delay(world, delayMs, () => true);
  return world;
}

const CASES = Object.keys(REQUESTS).flatMap((kind) => [25, 50].map((delayMs) => [kind, delayMs] as const));

test.each(CASES)('%s keep their rate beside unrelated purges, with nodes %i ms apart', async (kind, delayMs) => {
  const world = await apart(delayMs);
  await served(world, REQUESTS[kind]);
  const calm = await served(world, REQUESTS[kind]);
  startPurges(world);
  const share = (await served(world, REQUESTS[kind])) / calm;
  expect(share).toBeGreaterThan(0.9);
  expect(world.history.purges.length).toBeGreaterThan(250);
});

test.each([25, 50])('reads stay local beside writes and unrelated purges, with nodes %i ms apart', async (delayMs) => {
  const world = await apart(delayMs);
  const localShare = async (): Promise<number> => {
    const before = world.reads;
    await served(world, async (node, client, turn) => {
      await REQUESTS.puts(node, client, turn);
      await Promise.all(world.nodes.map((reader) => reader.read(`k${client}`)));
    });
    const local = world.reads.local - before.local;
    return local / (local + world.reads.quorum - before.quorum);
  };
  await localShare();
  const calm = await localShare();
  startPurges(world);
  const busy = await localShare();
  expect(calm).toBeGreaterThan(0.3);
  expect(busy).toBeGreaterThan(0.8 * calm);
  expect(world.violations()).toEqual([]);
});

test('writes and rounds succeed while their own tag is purged again and again', async () => {
  const world = await apart(50);
  startPurges(world, () => 'kept');
  expect(await served(world, REQUESTS.puts)).toBeGreaterThan(60);
  expect(await served(world, REQUESTS.increments)).toBeGreaterThan(40);
});

async function purgeTags(world: World, node: SimNode, count: number, label = 'tag'): Promise<number> {
  for (let start = 0; start < count; start += 50) {
    const tags = Array.from({ length: Math.min(50, count - start) }, (_, at) => `${label} ${start + at}`);
    await world.finish(Promise.all(tags.map((tag) => node.purge({ tag }))));
  }
  return world.history.purges.filter(({ tag }) => tag?.startsWith(label)).length;
}

test('21,000 purges of tags that no key carries cost no key, with a member dead', async () => {
  const world = await World.formed();
  const [a, b, c] = world.nodes;
  await writeAll(world, a, 'kept');
  c.crash();
  expect(await purgeTags(world, a, 21_000)).toBe(21_000);
  expect(await readAll(world, b)).toEqual(['kept']);
});

test('past the limit, purges are refused with the cause and one log line, until marks retire', async () => {
  const lines: string[] = [];
  const world = await World.formed({ ...SMALL_ROOM, trace: (line) => lines.push(line) });
  const [a, b] = world.nodes;
  await writeAll(world, a, 'kept');
  const taken = await purgeTags(world, a, 200);
  expect(taken).toBeGreaterThan(90);
  expect(lines.filter((line) => line.includes('refusing purges'))).toHaveLength(1);
  const refusal = await world.finish(b.core.purge(prefixMark(idOf('key')))).catch((error) => error);
  expect(refusal.message).toContain(`too many different purges: ${taken} are remembered for about 80 s each`);
  expect(refusal).not.toBeInstanceOf(OutcomeUnknownError);
  expect(await readAll(world, b)).toEqual(['kept']);

  // Neither a repeated purge nor another tenant's is kept out.
  expect(await world.finish(b.purge({ tag: 'tag 0' }))).toBe(true);
  await world.finish(b.core.purge(tagMark(valueId('other', ''), 'red')));
  await world.run(90_000);
  expect(await purgeTags(world, b, 90, 'later')).toBe(90);
});

test('a node of the first release, which would merge marks, is never given 20,000', async () => {
  const world = new World({});
  world.wires.firstRelease.add(world.nodes[2].address);
  await world.settle();
  expect(await purgeTags(world, world.nodes[0], 15_100)).toBe(15_000);
});

test('marks retire on two nodes that cannot reach each other', async () => {
  const world = await World.formed();
  const [a, b, c] = world.nodes;
  world.cutOneWay([a], [c]);
  world.cutOneWay([c], [a]);
  await world.finish(b.purge({ prefix: 'k' }));
  const isKnown = () => world.nodes.map((node) => node.core.isHidden(idOf('k'), 1, undefined));
  await world.run(60_000);
  expect(isKnown()).toEqual([true, true, true]);
  await world.run(30_000);
  expect(isKnown()).toEqual([false, false, false]);
});
