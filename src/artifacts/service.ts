import { artifactId } from '../base/ids.js';
import type { Log } from '../base/log.js';
import type { Runtime } from '../base/runtime.js';
import type { Network } from '../cluster/network.js';
import type { SizeLimit } from '../store/types.js';
import type { ReplicaHost } from '../sync/types.js';
import { BodyReader } from './body.js';
import { ArtifactListing } from './listing.js';
import { infoOf, packMeta } from './meta.js';
import { ArtifactPurges } from './purges.js';
import type { Disk } from './tiers/disk/disk.js';
import { tieredCopies } from './tiers/disk/tiered-copies.js';
import { memoryCopies } from './tiers/memory.js';
import { CHUNK_BYTES } from './transfer/messages.js';
import type { Contents } from './transfer/outgoing.js';
import { ReplicatedArtifacts, type Source } from './transfer/replicated-artifacts.js';
import { UploadBuffers } from './transfer/upload-buffers.js';
import type { ArtifactInfo, ArtifactName, ArtifactQuery, HeldArtifacts, OpenArtifact, Upload } from './types.js';

export interface ArtifactsOptions {
  core: Pick<ReplicaHost, 'store' | 'topology' | 'versions' | 'replicate'>;
  network: Network;
  runtime: Runtime;
  log: Log;
  /** The disk, or without one the memory budget, may set a lower limit. */
  sizeMax: number;
  disk?: Disk | undefined;
}

/** Call it before the core starts. */
export function createArtifacts(options: ArtifactsOptions): HeldArtifacts {
  const { artifacts: store, partitionCount } = options.core.store;
  const { disk, runtime } = options;
  const copies = disk ? tieredCopies(store, disk, runtime) : memoryCopies(store);
  // The clock may have been set back since the files were written.
  if (disk) options.core.versions.observe(disk.highestVersion);
  // A quota is for memory alone.
  const limitFor = (id: string): SizeLimit =>
    disk ? { sizeMax: copies.sizeMax, quotaBytes: undefined } : store.limitFor(id);
  const replicated = new ReplicatedArtifacts({ ...options, copies, partitionCount });
  const { topology, versions } = options.core;
  const purges = new ArtifactPurges({ ...options, copies, partitionCount, topology, versions });
  const listing = new ArtifactListing({ ...options, copies, partitionCount, topology }, purges);
  const memory = new UploadBuffers();

  async function stat<Meta>(name: ArtifactName): Promise<ArtifactInfo<Meta> | undefined> {
    const purgedUpTo = purges.purgedUpTo(name);
    const record = await replicated.stat(idOf(name));
    return record && record.version > (await purgedUpTo) ? infoOf<Meta>(record) : undefined;
  }

  return {
    sizeMax: replicated.sizeMax,
    async put(name, upload) {
      const storedAtMs = upload.storedAtMs ?? Math.floor((upload.version ?? runtime.wallUs()) / 1000);
      const stored = await put(replicated, memory, idOf(name), limitFor(idOf(name)), { ...upload, storedAtMs });
      return { ...stored, storedAtMs, tier: disk ? 'disk' : 'memory' };
    },
    stat,
    statScratch: stat,
    async peek<Meta>(name: ArtifactName) {
      const purgedUpTo = purges.purgedUpTo(name);
      const record = await replicated.peek(idOf(name));
      if (!record || record.version <= (await purgedUpTo)) return undefined;
      const { version, size, meta, storedAtMs, tier } = infoOf<Meta>(record);
      return { version, size, meta, storedAtMs, tier, bytes: record.bytes ?? undefined };
    },
    async open<Meta>(name: ArtifactName) {
      const purgedUpTo = purges.purgedUpTo(name);
      const source = await replicated.open(idOf(name));
      if (source && source.record.version > (await purgedUpTo)) return toOpenArtifact<Meta>(source);
      source?.close();
      return undefined;
    },
    newestVersion: async (name) => Math.max(await replicated.newestVersion(idOf(name)), await purges.purgedUpTo(name)),
    delete: async (name) => replicated.delete(idOf(name)),
    async list<Meta>(query: ArtifactQuery) {
      const { records, next, partialNodes } = await listing.list(query);
      return { artifacts: records.map(({ name, record }) => ({ name, ...infoOf<Meta>(record) })), next, partialNodes };
    },
    async purge(tenant, kind, team) {
      checkParts(kind, team);
      await purges.purge({ tenant, kind, team });
    },
  };
}

function checkParts(kind: string, team: string): void {
  // A NUL would let one name pass for another's.
  if (kind.includes('\0') || team.includes('\0')) throw new RangeError("an artifact's kind and team hold no NUL");
}

function idOf({ tenant, kind, team, key }: ArtifactName): string {
  checkParts(kind, team);
  return artifactId(tenant, kind, team, key);
}

type Stored<Meta> = Pick<ArtifactInfo<Meta>, 'version' | 'size' | 'meta'>;

async function put<Meta>(
  replicated: ReplicatedArtifacts,
  memory: UploadBuffers,
  id: string,
  limit: SizeLimit,
  upload: Upload<Meta> & { storedAtMs: number },
): Promise<Stored<Meta>> {
  const { body, size, meta: getMeta, signal, storedAtMs, version: oldVersion } = upload;
  const lifeMs = Math.min(upload.ttlMs ?? Infinity, upload.ageMsLeft ?? Infinity);
  const reader = new BodyReader(
    body,
    size,
    limit.sizeMax < replicated.sizeMax ? limit : { sizeMax: replicated.sizeMax, quotaBytes: undefined },
  );

  const contentsOf = (meta: Meta): Contents => ({
    meta: packMeta(meta, storedAtMs),
    ttlMs: lifeMs === Infinity ? null : lifeMs,
    version: oldVersion,
  });

  async function putWhole(bytes: Uint8Array): Promise<Stored<Meta>> {
    const meta = getMeta();
    const version = await replicated.putWhole(id, bytes, contentsOf(meta), signal);
    return { version, size: bytes.length, meta };
  }

  if (size !== undefined && size <= CHUNK_BYTES) {
    const endTurn = await memory.shortBodies.take(size, signal);
    return reader.read(Buffer.allocUnsafe(size)).then(putWhole).finally(endTurn);
  }
  return memory.stream(signal, async (buffers, widen) => {
    // A body that is known to be long stays in its socket until there is room for it.
    const head = size === undefined ? await reader.read(buffers[0]) : undefined;
    if (head && reader.hasEnded) return putWhole(head);
    const outgoing = replicated.upload(id, size, signal);
    try {
      await outgoing.begin();
      widen();
      if (head) await outgoing.write(head, buffers.length);
      for (let turn = 1; !reader.hasEnded; turn++) {
        await outgoing.write(await reader.read(buffers[turn % buffers.length]), buffers.length);
      }
      const meta = getMeta();
      return { version: await outgoing.publish(contentsOf(meta)), size: reader.bytesRead, meta };
    } finally {
      outgoing.close();
    }
  });
}

function toOpenArtifact<Meta>(source: Source): OpenArtifact<Meta> {
  let isOpen = true;
  const close = (): void => {
    if (isOpen) source.close();
    isOpen = false;
  };
  async function* chunks(start = 0, end = source.record.size): AsyncGenerator<Uint8Array> {
    const pieces = source.chunks(start, Math.min(end, source.record.size))[Symbol.asyncIterator]();
    // Once closed, the memory behind the pieces may hold something else.
    while (isOpen) {
      const piece = await pieces.next();
      if (piece.done) return;
      if (isOpen && piece.value.length > 0) yield piece.value;
    }
    throw new Error('the artifact was closed while it was read');
  }
  try {
    return { ...infoOf<Meta>(source.record), chunks, close };
  } catch (error) {
    close();
    throw error;
  }
}
