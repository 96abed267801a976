// What must hold for artifacts once the faults are over.

import { CHUNK_BYTES } from '../../src/artifacts/transfer/messages.js';
import { partitionOf } from '../../src/base/ids.js';
import { IDS, labelOf, NAMES, PURGE_MARK_ID, PURGED_TEAM } from './artifact-checker.js';
import type { ArtifactClients } from './artifact-clients.js';
import { evictionsOn, isSame, newestOf, recordOn } from './artifact-watch.js';
import type { Run, Runs } from './runs.js';
import type { World } from './world.js';

/** An upload may queue for two minutes, and a hand-over pause for one. */
const RECOVERY_MS_MAX = 130_000;
/** A node goes by what it knows of purges for a second. */
const PURGE_NEWS_MS = 1200;

/** No interface shows these, so this reads private fields, and throws if one has moved. */
function leaksOn({ id, held, core }: Run): string[] {
  const { context, locks } = held as never as Record<string, never>;
  const { handles, downloads, room } = context;
  const figures: Record<string, number> = {
    handles: handles.open.size,
    downloads: downloads.size,
    locks: locks.locked.size,
    'claimed bytes': room.claims.used,
    'lent bytes': room.loans.used,
    'reserved or pinned bytes': core.store.artifacts.memory.budget.transferBytes - core.near.holdings.reservedBytes,
  };
  return Object.entries(figures).flatMap(([what, count]) => (count === 0 ? [] : [`${id} has ${count} ${what}`]));
}

/** Each owner has the newest record, unless it has had to evict, and no other node has any. */
function disputesOver(world: World, runs: Runs, id: string, isRoomy: boolean): string[] {
  const { alive } = runs;
  const { ownerIds } = alive[0].core.topology.route(partitionOf(id, world.shape.partitionCount));
  const newest = newestOf(alive.map((run) => recordOn(run, id)));
  const isRight = (run: Run): boolean => {
    const record = recordOn(run, id);
    if (!ownerIds.includes(run.id)) return record === undefined;
    return isSame(record, newest) || (!record && !isRoomy);
  };
  const describe = (run: Run) => `${run.id} holds ${JSON.stringify(id)} at ${recordOn(run, id)?.version}`;
  return alive.filter((run) => !isRight(run)).map((run) => `${describe(run)}, of ${ownerIds} at ${newest?.version}`);
}

async function awaitNone(world: World, kind: string, find: () => string[]): Promise<void> {
  for (const endAt = world.now + RECOVERY_MS_MAX; find().length > 0; await world.run(200)) {
    if (world.now > endAt) return world.report(kind, { found: find() });
  }
}

/** For a world that has healed and settled. In a roomy one, nothing has been evicted. */
export async function checkArtifactRecovery(world: World, runs: Runs, clients: ArtifactClients, isRoomy: boolean) {
  const { chance } = world;
  if (isRoomy && runs.all.some((run) => evictionsOn(run) > 0)) throw new Error('a roomy node has evicted');
  await awaitNone(world, 'stuck', () => clients.unfinished);
  await awaitNone(world, 'copies differ', () => IDS.flatMap((id) => disputesOver(world, runs, id, isRoomy)));
  if (clients.checker.mayBePurged) await world.run(PURGE_NEWS_MS);

  const { alive } = runs;
  const purgedUpTo = newestOf(alive.map((run) => recordOn(run, PURGE_MARK_ID)))?.version ?? 0;
  const lookUps = NAMES.flatMap((name) =>
    alive.map(async (via) => {
      const { version = Infinity } = (await clients.lookUp(via, name, 'peek')) ?? {};
      if (name.team !== PURGED_TEAM || version > purgedUpTo) return;
      world.report('purged artifact', { via: via.id, name: labelOf(name), version, purgedUpTo });
    }),
  );
  await world.finish(Promise.all([...lookUps, clients.list(chance.pick(alive), { limit: 4 })]));

  const [name, via] = [chance.pick(NAMES), chance.pick(alive)];
  const index = await world.finish(clients.upload(via, name, isRoomy ? CHUNK_BYTES + 1 : 100), RECOVERY_MS_MAX);
  const found = await world.finish(clients.download(chance.pick(alive), name));
  if (index === undefined || found?.meta !== index) world.report('no recovery', { name: labelOf(name), index, found });
  await awaitNone(world, 'leak', () => runs.alive.flatMap(leaksOn));
}
