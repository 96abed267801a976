// The rules of key listings, each with a schedule that needs it, and that the random runs' own clients carry out.

import { expect, test } from 'vitest';
import { partitionOf, valueId } from '../../src/base/ids.js';
import { KeyBrowser } from '../../src/kv/listing/browser.js';
import { KeyWalk } from '../../src/kv/listing/walk.js';
import { Coordinator } from '../../src/kv/quorum/coordinator.js';
import { type Listing, ListingClients } from './listing-clients.js';
import { type Rule, replace, testRules } from './rule-pairs.js';
import { Runs } from './runs.js';
import { behindTheBackOf, lose, stopBackgroundRepair, writeAll } from './script.js';
import { randomRunsFind } from './search.js';
import { type SimNode, World } from './world.js';

const KEYS = Array.from({ length: 40 }, (_, index) => `k${index}`);
const EXTRA_KEY = 'k-extra';

/** Fills a cluster, disturbs it, and lists it through its first node. */
const listAfter =
  (by: Listing['by'], disturb: (world: World) => Promise<unknown>, { size = 3, pageSize = 5 } = {}) =>
  async (): Promise<World> => {
    const runs = new Runs(false);
    const world = await World.formed({ size, tamper: runs.attach });
    stopBackgroundRepair(world);
    await writeAll(world, world.nodes[0], 'first', KEYS);
    await disturb(world);
    const clients = new ListingClients(world, runs, [...KEYS, EXTRA_KEY], true);
    await world.finish(clients.list({ by, prefix: 'k', pageSize }, () => runs.all[0]));
    clients.checkSightings();
    return world;
  };

const nothing = async (): Promise<void> => {};

function missDeletion(world: World): Promise<unknown> {
  const [a, , c] = world.nodes;
  return behindTheBackOf(world, c, () => a.write(KEYS[0], undefined));
}

/** Two owners hold the key, and one of those answers no listing. */
async function leaveOneHolder(world: World): Promise<void> {
  const [a, b, c] = world.nodes;
  await behindTheBackOf(world, c, () => a.write(EXTRA_KEY, 'extra'));
  world.wires.add(({ method, to }) => (method.startsWith('keys.') && to === b.address ? Infinity : undefined));
}

/** A node joins and takes a deletion, while the lister and one of the new owners have not heard of that. */
async function deleteInLaterView(): Promise<World> {
  const runs = new Runs(false);
  const shape = { partitionCount: 8, ringPointsPerNode: 8 };
  const world = await World.formed({ size: 5, shape, tamper: runs.attach });
  stopBackgroundRepair(world);
  await writeAll(world, world.nodes[0], 'first', KEYS);
  const lister = world.nodes[4];
  const ownersBefore = new Map(KEYS.map((key) => [key, world.ownersOf(key)]));
  const { view } = lister.core.progress();
  lose(world, ({ method, from, to }) => method === 'view' && [from, to].includes(lister.address));
  const [joiner] = world.add(1);
  await world.until(() => joiner.core.progress().phase === 'ready', 2000, 'the join');
  expect(lister.core.progress().view).toBe(view);

  const ownersNow = (key: string) => joiner.core.topology.route(partitionOf(valueId('default', key), 8)).ownerIds;
  const hasMoved = (key: string) => ownersNow(key).includes(joiner.id) && !ownersBefore.get(key)?.includes(lister);
  const key = KEYS.find(hasMoved) as string;
  const absent = ownersBefore.get(key)?.find(({ id }) => ownersNow(key).includes(id)) as SimNode;
  await behindTheBackOf(world, absent, () => joiner.write(key, undefined));
  const clients = new ListingClients(world, runs, KEYS, true);
  await world.finish(clients.list({ by: 'browser', prefix: key, pageSize: 100 }, () => runs.of(lister)));
  clients.checkSightings();
  return world;
}

const readsDoubtfulKeys = (by: Listing['by']): Rule => ({
  seen: 'key left out',
  breakIt: () => replace(Coordinator, 'head', async () => undefined),
  schedule: listAfter(by, leaveOneHolder, { pageSize: 100 }),
});

const RULES: Record<string, Rule> = {
  "browser's quorum": {
    seen: 'dead key listed',
    breakIt: () => replace(KeyBrowser, 'isHeldByQuorum', () => true),
    schedule: listAfter('browser', missDeletion),
  },

  "browser's view": {
    seen: 'dead key listed',
    breakIt: () =>
      replace(KeyBrowser, 'isHeldByQuorum', (isHeld, tenant, { key, copies }, view) =>
        isHeld(tenant, { key, copies: copies.map((copy) => ({ ...copy, view })) }, view),
      ),
    schedule: deleteInLaterView,
  },

  "walk's quorum": {
    seen: 'dead key listed',
    breakIt: () => replace(KeyWalk, 'liveAmong', (among, rows, query) => among(rows, { ...query, consistency: 'one' })),
    schedule: listAfter('walk', missDeletion),
  },

  "browser's second look": readsDoubtfulKeys('browser'),
  "walk's second look": readsDoubtfulKeys('walk'),

  after: {
    seen: 'misplaced key',
    breakIt: () => replace(KeyBrowser, 'list', (list, query) => list({ ...query, after: query.after?.slice(0, -1) })),
    schedule: listAfter('browser', nothing),
  },

  'end of a page': {
    seen: 'misplaced key',
    breakIt: () => replace(KeyWalk, 'merge', (merge, replies) => merge(replies, Infinity)),
    schedule: listAfter('walk', nothing, { size: 5 }),
  },
};

testRules(RULES);

test.each([["browser's quorum", 3]])('random runs find a broken "%s" rule by themselves', async (name, first) => {
  RULES[name].breakIt();
  expect(await randomRunsFind(first, RULES[name].seen)).toBe(true);
});

test.each(['browser', 'walk'] as const)(
  'a node that is told to stop before it has a view refuses the %s',
  async (by) => {
    const runs = new Runs(false);
    const world = new World({ size: 0, tamper: runs.attach });
    const [node] = world.add(1, { seeds: ['absent', 'gone'] });
    void node.core.drain();
    const clients = new ListingClients(world, runs, KEYS, true);
    expect(await world.finish(clients.list({ by, prefix: 'k', pageSize: 5 }))).toBe(false);
  },
);

test('owners that are cut off and draining give no page of a walk', async () => {
  const runs = new Runs(false);
  const world = await World.formed({
    size: 5,
    shape: { partitionCount: 1, ringPointsPerNode: 8 },
    tamper: runs.attach,
  });
  const [a, b] = world.ownersOf('k');
  world.isolate(a, b);
  await world.run(4000);
  for (const { core } of [a, b]) void core.drain();
  const clients = new ListingClients(world, runs, KEYS, true);
  expect(await world.finish(clients.list({ by: 'walk', prefix: 'k', pageSize: 5 }, () => runs.of(a)))).toBe(false);
});
