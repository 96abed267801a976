// The rules of artifacts, each with a schedule that needs it, and that the random runs' own clients carry out.

import { expect, test } from 'vitest';
import { BodyReader } from '../../src/artifacts/transfer/body.js';
import { Download } from '../../src/artifacts/transfer/download.js';
import { HandOver } from '../../src/artifacts/transfer/hand-over.js';
import { Handles } from '../../src/artifacts/transfer/handles.js';
import { ArtifactLocks } from '../../src/artifacts/transfer/locks.js';
import { Lookup } from '../../src/artifacts/transfer/lookup.js';
import { CHUNK_BYTES } from '../../src/artifacts/transfer/messages.js';
import { Outgoing } from '../../src/artifacts/transfer/outgoing.js';
import { Peers } from '../../src/artifacts/transfer/peers.js';
import { ArtifactPurges } from '../../src/artifacts/transfer/purges.js';
import { ArtifactSync } from '../../src/artifacts/transfer/sync.js';
import { Listing } from '../../src/cluster/listing.js';
import { BackgroundRepair } from '../../src/sync/repair.js';
import { NAMES } from './artifact-checker.js';
import { ArtifactClients } from './artifact-clients.js';
import { checkArtifactRecovery } from './artifact-recovery.js';
import { type Rule, replace, testRules } from './rule-pairs.js';
import { type Run, Runs } from './runs.js';
import { delay, lose } from './script.js';
import { randomRunsFind } from './search.js';
import { World } from './world.js';

const [NAME, OTHER_NAME, , PURGED_NAME] = NAMES;
/** More than a download fetches ahead. */
const LONG_BYTES = 6 * CHUNK_BYTES;
/** Long enough for a link that lost a message to count as sound again. */
const QUIET_MS = 600;

/** One partition, three owners, and a member that is none. */
async function cluster({ repairs = false } = {}) {
  if (!repairs) replace(BackgroundRepair, 'run', async () => {});
  const runs = new Runs();
  const shape = { partitionCount: 1, ringPointsPerNode: 8 };
  const world = await World.formed({ size: 4, maxBytes: 16 << 20, shape, tamper: runs.attach });
  await world.run(QUIET_MS);
  const owners = world.ownersOf('any').map((node) => runs.of(node));
  const outsider = runs.all.find((run) => !owners.includes(run)) as Run;
  const clients = new ArtifactClients(world, runs);
  async function without(absent: Run[], change: () => Promise<unknown>): Promise<void> {
    const lift = lose(world, (m) => m.method.startsWith('artifact') && absent.some(({ address }) => address === m.to));
    await world.finish(change());
    lift();
    await world.run(QUIET_MS);
  }
  async function recover(): Promise<World> {
    for (const node of world.nodes) if (!node.process.alive) node.start();
    await world.settle();
    await checkArtifactRecovery(world, runs, clients, true);
    return world;
  }
  return { world, clients, owners, outsider, without, recover };
}

function kill(...runs: Run[]): void {
  for (const { process } of runs) process.alive = false;
}

/** The first two owners die while the outsider downloads from one of them. The third may have an older version. */
async function loseSourcesMidway(isLastBehind: boolean): Promise<World> {
  const { world, clients, owners, outsider, without } = await cluster();
  const [a, b, c] = owners;
  await world.finish(clients.upload(a, NAME, LONG_BYTES));
  if (isLastBehind) await without([c], () => clients.upload(a, NAME, LONG_BYTES));
  delay(world, 10, ({ from }) => from === c.address);
  world.agenda.after(50, () => kill(a, b));
  await world.finish(clients.download(outsider, NAME, { pauseMs: 100 }));
  return world;
}

/** The third owner misses an overwrite, and is then asked. */
const askOwnerThatIsBehind = (ask: (clients: ArtifactClients, via: Run) => Promise<unknown>) => async () => {
  const { world, clients, owners, without } = await cluster();
  const [a, , c] = owners;
  await world.finish(clients.upload(a, NAME, 100));
  await without([c], () => clients.upload(a, NAME, 100));
  await world.finish(ask(clients, c));
  return world;
};

/** An upload reaches no owner, and so stays on the node that took it. */
async function withStray(options = {}) {
  const parts = await cluster(options);
  await parts.without(parts.owners, () => parts.clients.upload(parts.outsider, NAME, 100));
  return parts;
}

const RULES: Record<string, Rule> = {
  'one version': {
    seen: 'torn artifact',
    breakIt: () =>
      replace(Peers, 'call', async (call, member, method, request) => {
        if (method !== 'read') return call(member, method, request);
        const [edition] = await call(member, 'stat', { ids: [request.id], bytesAbove: [null] });
        return call(member, method, { ...request, edition });
      }),
    schedule: () => loseSourcesMidway(true),
  },

  'another source': {
    seen: 'broken download',
    breakIt: () =>
      replace(Download, 'read', function (read, ...args) {
        this.sources.splice(1);
        return read(...args);
      }),
    schedule: () => loseSourcesMidway(false),
  },

  'last byte': {
    seen: 'torn artifact',
    breakIt: () =>
      replace(BodyReader, 'nextPiece', function (nextPiece) {
        return nextPiece().catch(() => {
          this.hasEnded = true;
        });
      }),
    async schedule() {
      const { world, clients, owners } = await cluster();
      await world.finish(clients.upload(owners[0], NAME, LONG_BYTES, { isSized: false, cutAt: 0.5 }));
      await world.finish(clients.lookUp(owners[1], NAME, 'stat'));
      return world;
    },
  },

  'newest copy': {
    seen: 'stale artifact',
    breakIt: () =>
      replace(Lookup, 'ask', (ask, members, id, known, ...rest) => known ?? ask(members, id, known, ...rest)),
    schedule: askOwnerThatIsBehind((clients, via) => clients.download(via, NAME)),
  },

  'every member lists': {
    seen: 'stale artifact',
    breakIt: () =>
      replace(Listing, 'ask', function (_ask, _member, request) {
        return this.options.scanHere(request);
      }),
    schedule: askOwnerThatIsBehind((clients, via) => clients.list(via, { limit: 10 })),
  },

  cursor: {
    seen: 'misplaced artifact',
    breakIt: () => replace(Listing, 'walk', (walk, options) => walk({ ...options, after: '' })),
    async schedule() {
      const { world, clients, outsider } = await cluster();
      for (const name of [NAME, OTHER_NAME]) await world.finish(clients.upload(outsider, name, 100));
      await world.finish(clients.list(outsider, { limit: 1 }));
      return world;
    },
  },

  'any copy': {
    seen: 'missed artifact',
    breakIt: () => replace(Peers, 'reachableBesides', () => []),
    async schedule() {
      const { world, clients, owners } = await withStray();
      await world.finish(clients.download(owners[0], NAME));
      return world;
    },
  },

  'hand-over': {
    seen: 'lost artifact',
    breakIt: () =>
      replace(HandOver, 'offer', async (_offer, _owner, _at, strays) => new Set(strays.map(({ id }) => id))),
    async schedule() {
      const { world, clients, owners } = await withStray({ repairs: true });
      await world.run(3000);
      await world.finish(clients.download(owners[0], NAME));
      return world;
    },
  },

  'above what is held': {
    seen: 'artifact not replaced',
    breakIt: () =>
      replace(Peers, 'call', async (call, member, method, request) => {
        const reply = await call(member, method, request);
        return method === 'store' ? { ...reply, kept: false } : reply;
      }),
    async schedule() {
      const { world, clients, owners, outsider } = await cluster();
      owners[0].process.wallSkewMs = 3_600_000;
      for (const via of [owners[0], outsider]) await world.finish(clients.upload(via, NAME, 100));
      return world;
    },
  },

  'own version': {
    seen: 'shared ETag',
    breakIt: () => replace(Peers, 'place', () => [0, 1]),
    async schedule() {
      const { world, clients, owners } = await cluster();
      const [a, b] = owners;
      // Clocks that are set to one time tick together, and each node has its own upload before the other's.
      for (const { process } of [a, b]) process.wallSkewMs = 1000;
      const uploads = [a, b].map((via) => clients.upload(via, NAME, 100));
      delay(world, 1000, ({ method }) => method.startsWith('artifact'));
      await world.run(1);
      await world.finish(Promise.all([...uploads, ...[a, b].map((via) => clients.lookUp(via, NAME, 'stat'))]));
      return world;
    },
  },

  'the other owners': {
    seen: 'artifact refused',
    breakIt: () =>
      replace(Outgoing, 'drop', function (drop) {
        for (const member of this.targets.keys()) drop(member);
      }),
    async schedule() {
      const { world, clients, owners, outsider } = await cluster();
      world.agenda.after(50, () => kill(owners[0]));
      await world.finish(clients.upload(outsider, NAME, LONG_BYTES, { pauseMs: 10 }));
      return world;
    },
  },

  'purge mark': {
    seen: 'purged artifact',
    breakIt: () => replace(ArtifactPurges, 'apply', async () => {}),
    async schedule() {
      const { world, clients, owners, outsider } = await cluster();
      await world.finish(clients.upload(owners[0], PURGED_NAME, 100));
      await world.finish(clients.purge(owners[1]));
      await world.finish(clients.download(outsider, PURGED_NAME));
      return world;
    },
  },

  'one keeper': {
    seen: 'lock held twice',
    breakIt: () =>
      replace(ArtifactLocks, 'keeperOf', function () {
        return this.context.peers.self;
      }),
    async schedule() {
      const { world, clients, owners } = await cluster();
      await world.finish(Promise.all(owners.map((via) => clients.upload(via, NAME, 100, { lockMs: 100 }))));
      return world;
    },
  },

  repair: {
    seen: 'copies differ',
    breakIt: () => replace(ArtifactSync, 'repair', async () => ({ compared: 0, copied: 0 })),
    async schedule() {
      const { clients, owners, without, recover } = await cluster({ repairs: true });
      await without([owners[2]], () => clients.upload(owners[0], NAME, 100));
      return recover();
    },
  },

  'abandoned handle': {
    seen: 'leak',
    breakIt: () => replace(Handles, 'sweep', () => {}),
    async schedule() {
      const { world, clients, outsider, recover } = await cluster({ repairs: true });
      void clients.upload(outsider, NAME, LONG_BYTES, { pauseMs: 10 });
      await world.run(50);
      kill(outsider);
      return recover();
    },
  },

  'time-out': {
    seen: 'stuck',
    breakIt: () =>
      replace(Peers, 'callOnce', (callOnce, ...args) => callOnce(...args).catch(() => new Promise(() => {}))),
    async schedule() {
      const { world, clients, owners, outsider, recover } = await cluster({ repairs: true });
      const lift = lose(world, ({ method, to }) => method === 'artifact.store' && to === owners[0].address);
      void clients.upload(outsider, NAME, 100);
      await world.run(10);
      lift();
      return recover();
    },
  },
};

testRules(RULES);

test.each([['one version', 7]])('random runs find a broken "%s" rule by themselves', async (name, first) => {
  RULES[name].breakIt();
  expect(await randomRunsFind(first, RULES[name].seen)).toBe(true);
});
