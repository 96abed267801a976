import { CHUNK_BYTES, WINDOW_CHUNKS } from '../../src/artifacts/transfer/messages.js';
import { INLINE_BYTES_MAX } from '../../src/artifacts/transfer/serve-reads.js';
import { type ArtifactName, idOf } from '../../src/artifacts/types.js';
import { NAMES, PURGED_TEAM } from './artifact-checker.js';
import { ArtifactClients, type UploadOptions } from './artifact-clients.js';
import { recordOn } from './artifact-watch.js';
import type { Run, Runs } from './runs.js';
import { lose } from './script.js';
import { every } from './storm.js';
import type { World } from './world.js';

const SMALL_SIZES = [0, 1, 300, 300, 2500];
/** Around each size at which an artifact travels in another way. */
const LARGE_SIZES = [
  INLINE_BYTES_MAX,
  INLINE_BYTES_MAX + 1,
  CHUNK_BYTES,
  CHUNK_BYTES + 1,
  CHUNK_BYTES + 1,
  2.5 * CHUNK_BYTES,
  WINDOW_CHUNKS * CHUNK_BYTES + 1,
];

/** Random uses of artifacts for as long as the storm lasts. */
export function startArtifactLoad(world: World, runs: Runs): ArtifactClients {
  const { chance } = world;
  const clients = new ArtifactClients(world, runs);
  const fitting = LARGE_SIZES.filter((size) => size <= runs.all[0].artifacts.sizeMax);
  const pauseMs = (): number => chance.pick([0, 0, 20, 400]);
  const through = (action: (via: Run) => unknown) => (): void => {
    const via = chance.pick(runs.running);
    if (via) action(via);
  };
  const read = (name: ArtifactName) =>
    through((via) => {
      if (chance.odds(0.5)) return clients.lookUp(via, name, chance.pick(['stat', 'peek'] as const));
      const range = chance.odds(0.3) ? ([chance.next(), chance.next()].sort((a, b) => a - b) as never) : undefined;
      return clients.download(via, name, { range, pauseMs: pauseMs(), isAbandoned: chance.odds(0.1) });
    });
  /** Copies are most likely to differ just after a change. */
  const chase = (change: Promise<unknown>, name: ArtifactName): void =>
    void change.then(() => world.agenda.after(0.001, read(name)));
  /** Only a node with no copy has a source to lose, so this fault is aimed at its download. */
  const downloadFromAfar = (name: ArtifactName): void => {
    const via = chance.pick(runs.running.filter((run) => !recordOn(run, idOf(name))));
    if (!via) return;
    let source: string | undefined;
    const lift = lose(world, ({ method, from, to }) => {
      // A crash ends the download unseen, and the next process at that address is not meant.
      if (method !== 'artifact.read' || from !== via.address || !via.process.alive) return false;
      source ??= to;
      return to === source;
    });
    void clients.download(via, name).then(lift);
  };
  const uploadOptions = (): UploadOptions => ({
    isSized: chance.odds(0.6),
    pauseMs: pauseMs(),
    cutAt: chance.odds(0.1) ? chance.next() : undefined,
    abortAfterMs: chance.odds(0.1) ? chance.pick([1, 30, 1000]) : undefined,
  });

  every(world, 700, () => {
    const name = chance.pick(NAMES);
    const size = chance.pick(fitting.length > 0 && chance.odds(0.3) ? fitting : SMALL_SIZES);
    const lockMs = chance.odds(0.25) ? chance.pick([1, 100]) : undefined;
    // Builds that miss together upload together, and their artifacts may well have one size.
    const upload = through((via) => {
      const uploading = clients.upload(via, name, size, { ...uploadOptions(), lockMs });
      chase(uploading, name);
      if (size > CHUNK_BYTES) void uploading.then(() => downloadFromAfar(name));
    });
    do upload();
    while (chance.odds(0.3));
  });
  every(world, 300, () => read(chance.pick(NAMES))());
  every(world, 2500, () => {
    const name = chance.pick(NAMES);
    through((via) => chase(clients.delete(via, name), name))();
  });
  const purged = NAMES.filter(({ team }) => team === PURGED_TEAM);
  const purge = through((via) => chase(clients.purge(via), chance.pick(purged)));
  if (chance.odds(0.5)) every(world, 4000, purge);
  const list = through((via) => {
    const query = { team: chance.pick([undefined, undefined, 'kept']), prefix: chance.pick(['', '', 'a']) };
    return clients.list(via, { ...query, limit: chance.pick([1, 2, 100]) }, pauseMs());
  });
  every(world, 2500, list);
  return clients;
}
