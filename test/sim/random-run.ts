import type { Consistency } from '../../src/kv/types.js';
import { purgeDuringAbsence, TINY_MARK_ROOM } from './absence.js';
import { startArtifactLoad } from './artifact-load.js';
import { checkArtifactRecovery } from './artifact-recovery.js';
import { AtomicClients } from './atomic-clients.js';
import { Chance } from './chance.js';
import { BLINKS, delayArtifacts, FAULTS, STOP_GAP_MS_MAX, stopAll } from './faults.js';
import { ListingClients } from './listing-clients.js';
import { NEAR_FAULTS, SimClient } from './near-client.js';
import { Runs } from './runs.js';
import { every, STORM_MS } from './storm.js';
import { type BatchWrite, DRIFT_MAX, World, type WorldOptions } from './world.js';

const TTL_MS_MAX = 3000;
/** Short enough to end before a hot key is written again. */
const BRIEF_TTL_MS_MAX = 400;
const KEYS = Array.from({ length: 40 }, (_, index) => `k${index}`);
const HOT_KEYS = KEYS.slice(0, 4);
const TAGS = ['red', 'blue'];
const WAYS_TO_LIST = ['browser', 'walk'] as const;
const ROOMY_BYTES = 4 << 20;
/** For the largest artifacts: room for all of them, and room for one, so that uploads queue and evict. */
const ARTIFACT_BYTES = { roomy: 16 << 20, tight: 2 << 20 };

/** How much a run has checked. */
export const NO_COUNTS = {
  reads: 0,
  hits: 0,
  /** The keys read, by path. Both are 0 in a run that begins with one copy, where a read needs no grant. */
  localReads: 0,
  quorumReads: 0,
  /** Reads that a client answered from its near cache. */
  nearReads: 0,
  acknowledgedWrites: 0,
  atomicUpdates: 0,
  /** Purge marks that retired while a member was away. */
  retiredInAbsence: 0,
  /** Formations that began with snapshots. */
  restores: 0,
  /** Browsed or walked to the end. */
  keyListings: 0,
  /** Keys on a page, which must not be dead, and keys that a listing had to give. */
  keysListed: 0,
  keysOwed: 0,
  /** Hits, each held against its upload. */
  artifactsWhole: 0,
  /** Hits and misses that were held against a copy in reach. */
  artifactsNewest: 0,
  /** Uploads and deletions that were looked for on the owners in reach. */
  artifactChanges: 0,
  artifactLocks: 0,
  artifactListings: 0,
};

export interface RunReport {
  violations: ReturnType<World['violations']>;
  /** Why the cluster did not converge and serve after healing. */
  failure: string | undefined;
  counts: typeof NO_COUNTS;
}

function startNearClients(world: World): SimClient[] {
  const { chance } = world;
  const clients = Array.from({ length: chance.pick([1, 2]) }, (_, at) => {
    const nodes = chance.odds(0.3) ? 'balancer' : world.nodes.filter((_, place) => place === at || chance.odds(0.8));
    return new SimClient(world, `c${at + 1}`, { nodes, maxBytes: chance.pick([8 << 10, 1 << 20]) });
  });
  every(world, 25, () => chance.pick(clients).read(chance.pick(chance.odds(0.85) ? HOT_KEYS : KEYS)));
  every(world, chance.pick([500, 2000]), () => {
    const [[name, fault], client] = [chance.pick(Object.entries(NEAR_FAULTS)), chance.pick(clients)];
    fault(world, client);
    const { pausedUntil, wallSkewMs } = client.process;
    world.note(`${client.address} suffers a ${name}`, { pausedUntil, wallSkewMs });
  });
  return clients;
}

function startClients(
  world: World,
  isRoomy: boolean,
  isDense: boolean,
  near: SimClient[],
  listings: ListingClients,
): AtomicClients {
  const { chance } = world;
  const anyKey = (): string => chance.pick(chance.odds(isDense ? 0.9 : 0.6) ? HOT_KEYS : KEYS);
  const level = (): Consistency => (chance.odds(0.94) ? 'quorum' : chance.pick(['one', 'all'] as const));
  const anyNode = () => chance.pick(world.nodes.filter((node) => node.process.isRunning));
  const roundShare = chance.pick([0, 0, 0.1]);
  let written = 0;
  /** A copy is most likely to be stale just after an acknowledgement, and just after its TTL. */
  const chase = async (change: Promise<boolean> | undefined, keys: string[], ttlMs = 0): Promise<void> => {
    if ((!isDense && near.length === 0) || !(await change)) return;
    const readEverywhere = (): void => {
      for (const node of isDense ? world.nodes : []) if (node.process.isRunning) node.readBatch(keys);
      for (const client of near) for (const key of keys) void client.read(key);
    };
    world.agenda.after(0.001, readEverywhere);
    if (ttlMs === 0) return;
    for (const share of [0.9, world.ttlSlack]) world.agenda.after(ttlMs * share + 0.001, readEverywhere);
  };
  /** An owner may still hold what has just been deleted. */
  const listAfter = async (deletion: Promise<boolean> | undefined, prefix: string): Promise<void> => {
    if (!(await deletion)) return;
    world.agenda.after(0.001, () => listings.list({ by: chance.pick(WAYS_TO_LIST), prefix, pageSize: 100 }));
  };
  /** Mostly one key. A batch has keys on which the owners agree beside keys on which they do not. */
  const withOthers = (key: string): string[] =>
    chance.odds(0.15) ? [...new Set([key, ...Array.from({ length: 5 }, anyKey)])] : [key];
  const writeOf = (key: string): BatchWrite => ({
    key,
    value: chance.odds(0.15) ? undefined : `v${written++}`,
    ttlMs: chance.odds(isDense ? 0.4 : 0.2) ? chance.between(10, isDense ? BRIEF_TTL_MS_MAX : TTL_MS_MAX) : 0,
    bytes: isRoomy && chance.odds(0.02) ? 40_000 : Math.floor(chance.between(0, 700)),
    tags: TAGS.filter(() => chance.odds(0.2)),
    byRound: chance.odds(roundShare),
  });
  every(world, isDense ? 120 : chance.pick([50, 120]), () => {
    const key = anyKey();
    // Bursts make writers of one key race.
    do {
      const writes = withOthers(key).map(writeOf);
      const change = anyNode()?.writeBatch(writes, level())[0];
      void chase(change, [key], writes[0].ttlMs);
      if (writes[0].value === undefined) void listAfter(change, key);
    } while (chance.odds(0.25));
  });
  every(world, isDense ? 40 : 25, () => anyNode()?.readBatch(withOthers(anyKey()), level()));
  if (!isRoomy) every(world, isDense ? 200 : 60, () => anyNode()?.evict(anyKey()));
  if (chance.odds(0.4)) {
    every(world, 1000, () => {
      void chase(anyNode()?.purge(chance.odds(0.5) ? { tag: chance.pick(TAGS) } : { prefix: anyKey() }), HOT_KEYS);
    });
  }
  const atomic = new AtomicClients(world, 'atomic');
  if (chance.odds(0.5)) {
    every(world, chance.pick([150, 2000]), () => {
      do {
        const node = anyNode();
        if (node) void atomic.act(node);
      } while (chance.odds(0.6));
      if (!isRoomy && chance.odds(0.1)) anyNode()?.evict('atomic');
    });
  }
  return atomic;
}

function startListings(world: World, listings: ListingClients): void {
  const { chance } = world;
  every(world, 2000, () => {
    void listings.list({
      by: chance.pick(WAYS_TO_LIST),
      prefix: chance.pick(['k', 'k', 'k1']),
      tag: chance.odds(0.2) ? chance.pick(TAGS) : undefined,
      pageSize: chance.pick([5, 15, 100]),
      counts: chance.odds(0.5),
      pauseMs: chance.pick([0, 50, 400]),
    });
  });
}

function startFaults(world: World, isDense: boolean, hasArtifacts: boolean): void {
  const { chance } = world;
  // Each run has its own few kinds of fault: with all at once, the cluster would mostly be down.
  const faults = Object.values(FAULTS).filter(() => chance.odds(0.55));
  world.wires.deadHostsRefuse = chance.odds(0.7);
  for (const node of world.nodes) if (chance.odds(0.5)) FAULTS.clockJump(world, node);
  const strike = (kinds: typeof faults) => (): void => {
    const victim = chance.pick(world.active.filter((node) => node.process.alive));
    if (victim) chance.pick(kinds)?.(world, victim);
  };
  // Local reads need every member, so long faults must be rare for them to be in force.
  every(world, chance.pick(isDense ? [2500, 6000] : [500, 1200, 2500]), strike(faults));
  if (world.options.snapshotWaitMs !== undefined) every(world, 3500, () => stopAll(world));
  if (hasArtifacts && chance.odds(0.6)) every(world, 1500, strike([delayArtifacts]));
  if (isDense) every(world, chance.pick([400, 1200]), strike(Object.values(BLINKS)));
}

/** A node that ends just as it is being let in is a dead member, and a small cluster waits for those to come back. */
async function bringBackTheMissed(world: World): Promise<void> {
  const listed = new Set(world.active.flatMap((node) => node.core.topology.members().map(({ id }) => id)));
  for (const node of world.nodes) {
    if (node.process.alive || !listed.has(node.id)) continue;
    node.retired = false;
    node.start();
  }
  await world.settle();
}

async function heal(world: World): Promise<void> {
  world.note('healing');
  world.wires.heal();
  for (const node of world.nodes) {
    if (!node.retired && !node.process.alive) node.start();
  }
  await world.run(Math.max(0, ...world.nodes.map((node) => node.process.pausedUntil - world.now)));
  await world.until(
    () => !world.nodes.some((node) => node.process.alive && (node.retired || node.core.draining)),
    // Slow clients' artifacts may fill a small node for most of a minute, and a drain's copies wait behind them.
    120_000,
    'the end of all drains',
  );
  await world.settle(undefined, 15_000).catch(() => bringBackTheMissed(world));
}

async function checkRecovery(world: World, isRoomy: boolean): Promise<void> {
  const nodes = world.active;
  const copiesOf = (key: string) => world.ownersOf(key).map((owner) => owner.holds(key));
  const disputed = (): string[] => (isRoomy ? KEYS.filter((key) => new Set(copiesOf(key)).size > 1) : []);
  for (let waits = 0; waits < 100 && disputed().length > 0; waits++) await world.run(200);
  for (const key of disputed()) {
    const copies = copiesOf(key);
    // What a failed write left on a minority may lie there until it is evicted, provided that it is never served.
    if (await world.finish(nodes[0].read(key, 'all')))
      throw new Error(`with no reads, ${key} is still held as ${copies}`);
  }

  await world.settle();
  await world.finish(Promise.all(KEYS.map((key) => world.chance.pick(nodes).read(key))));
  // Stragglers and ghosts of the storm may still be about, and a full store may lack room because of them.
  // The mark of a purge that failed half-way takes longer to reach every node.
  await world.run(world.failedPurges > 0 ? 22_000 : 5000);
  for (const key of HOT_KEYS) {
    if (!(await world.finish(world.chance.pick(nodes).write(key, `last ${key}`))))
      throw new Error(`cannot write ${key}`);
    const values = await world.finish(Promise.all(nodes.map((node) => node.read(key))));
    if (values.some((value) => value !== `last ${key}`)) throw new Error(`${key} reads as ${values}`);
  }
}

/** Clients and faults for a while, then healing. The seed decides everything. */
export async function randomRun(seed: number, { trace }: Pick<WorldOptions, 'trace'> = {}): Promise<RunReport> {
  const chance = new Chance(-seed);
  const hasArtifacts = seed % 2 === 1;
  const roomyBytes = hasArtifacts ? ARTIFACT_BYTES.roomy : ROOMY_BYTES;
  const maxBytes = chance.pick([16 << 10, hasArtifacts ? ARTIFACT_BYTES.tight : 32 << 10, roomyBytes]);
  const isRoomy = maxBytes === roomyBytes;
  const hasAbsence = seed % 10 === 0;
  const options = {
    ...(hasAbsence && TINY_MARK_ROOM),
    size: chance.pick([1, 2, 3, 3, 3, 3, 4, 5, 5, 5]),
    replication: chance.pick([1, 2, 3, 3, 3, 3, 3, 5]),
    maxBytes,
    deadAfterMs: chance.pick([2000, 5000, 10_000]),
    drift: chance.pick([0.03, DRIFT_MAX]),
    shape: { partitionCount: chance.pick([1, 2, 4]), ringPointsPerNode: 8 },
  };
  const hasCopies = Math.min(options.size, options.replication) > 1;
  // Such a run is for local reads: many of them, of hot keys, among short faults.
  const isDense = hasCopies && chance.odds(0.4);
  const snapshots = !isDense && chance.odds(0.3) ? { snapshotWaitMs: chance.pick([0, 2000]) } : {};
  trace?.(JSON.stringify({ ...options, ...snapshots, isDense }));
  const runs = new Runs(hasArtifacts);
  const world = await World.formed({ seed, ...options, ...snapshots, trace, tamper: runs.attach });
  if (!isDense && !world.nodes[0].folder && chance.odds(0.25))
    world.wires.firstRelease.add(chance.pick(world.nodes).address);
  const near = chance.odds(isDense || !hasCopies ? 0.6 : 0.15) ? startNearClients(world) : [];
  const listings = new ListingClients(world, runs, KEYS, isRoomy);
  const atomic = startClients(world, isRoomy, isDense, near, listings);
  const artifacts = hasArtifacts ? startArtifactLoad(world, runs) : undefined;
  startListings(world, listings);
  startFaults(world, isDense, hasArtifacts);
  await world.run(STORM_MS + (world.nodes[0].folder ? STOP_GAP_MS_MAX : 0));
  let retiredInAbsence = false;
  const recover = async (): Promise<void> => {
    await heal(world);
    if (artifacts) await checkArtifactRecovery(world, runs, artifacts, isRoomy);
    await checkRecovery(world, isRoomy);
    for (const by of world.wires.firstRelease.size > 0 ? (['browser'] as const) : WAYS_TO_LIST) {
      if (!(await world.finish(listings.list({ by, prefix: 'k', pageSize: 25 })))) throw new Error(`the ${by} fails`);
    }
    if (hasAbsence && world.active.length >= 3) retiredInAbsence = await purgeDuringAbsence(world);
  };
  const failure = await recover().then(
    () => undefined,
    (error: Error) => error.message,
  );
  listings.checkSightings();
  const { reads, writes } = world.history;
  return {
    violations: world.violations(),
    failure:
      world.disputedViews.length > 0
        ? `two views are called ${world.disputedViews[0]}`
        : (atomic.disorder() ?? failure),
    counts: {
      ...NO_COUNTS,
      reads: reads.length,
      hits: reads.filter((read) => read.value !== undefined).length,
      localReads: hasCopies ? world.reads.local : 0,
      quorumReads: hasCopies ? world.reads.quorum : 0,
      nearReads: near.reduce((sum, client) => sum + client.hits, 0),
      acknowledgedWrites: writes.filter((write) => write.ackedAt < Infinity).length,
      atomicUpdates: atomic.operations.filter(({ outcome }) => outcome === 'done').length,
      retiredInAbsence: Number(retiredInAbsence),
      restores: world.restores.count,
      ...listings.counts,
      keysListed: listings.keysListed,
      ...artifacts?.checker.counts,
      artifactListings: artifacts?.listings ?? 0,
    },
  };
}
