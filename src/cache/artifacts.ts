import { Packr } from 'msgpackr';
import type { Network } from '../cluster/network.js';
import { memoryCopies } from '../replication/artifacts/memory-copies.js';
import { CHUNK_BYTES, type WireRecord } from '../replication/artifacts/messages.js';
import type { Contents } from '../replication/artifacts/outgoing.js';
import { ReplicatedArtifacts, type Source } from '../replication/artifacts/replicated-artifacts.js';
import type { Core } from '../replication/types.js';
import { artifactId } from '../store/ids.js';
import type { Log, Runtime } from '../store/runtime.js';
import type { SizeLimit } from '../store/types.js';
import { BodyReader } from './artifact-body.js';
import { ArtifactListing } from './artifact-listing.js';
import { ArtifactPurges } from './artifact-purges.js';
import {
  type ArtifactInfo,
  type ArtifactName,
  type ArtifactQuery,
  type Artifacts,
  type OpenArtifact,
  TooLargeError,
  type Upload,
} from './artifact-types.js';
import { UploadBuffers } from './upload-buffers.js';

/** The first byte of stored metadata. Msgpack follows. */
const META_FORMAT = 1;
const META_BYTES_MAX = 16 * 1024;
const packr = new Packr({ useRecords: false, copyBuffers: true });

export interface ArtifactsOptions {
  core: Pick<Core, 'store' | 'topology' | 'versions' | 'replicate'>;
  network: Network;
  runtime: Runtime;
  log: Log;
  /** The memory budget may set a lower limit. */
  sizeMax: number;
}

/** Call it before the core starts. */
export function createArtifacts(options: ArtifactsOptions): Artifacts {
  const { artifacts: store, partitionCount } = options.core.store;
  const copies = memoryCopies(store);
  const replicated = new ReplicatedArtifacts({ ...options, copies, partitionCount });
  const { topology, versions } = options.core;
  const purges = new ArtifactPurges({ ...options, copies, partitionCount, topology, versions });
  const listing = new ArtifactListing({ ...options, copies, partitionCount, topology }, purges);
  const memory = new UploadBuffers();
  return {
    sizeMax: replicated.sizeMax,
    put: async (name, upload) => put(replicated, memory, idOf(name), store.limitFor(idOf(name)), upload),
    async stat<Meta>(name: ArtifactName) {
      const purgedUpTo = purges.purgedUpTo(name);
      const record = await replicated.stat(idOf(name));
      return record && record.version > (await purgedUpTo) ? infoOf<Meta>(record) : undefined;
    },
    async peek<Meta>(name: ArtifactName) {
      const purgedUpTo = purges.purgedUpTo(name);
      const record = await replicated.peek(idOf(name));
      if (!record || record.version <= (await purgedUpTo)) return undefined;
      const { version, size, meta } = infoOf<Meta>(record);
      return { version, size, meta, bytes: record.bytes ?? undefined };
    },
    async open<Meta>(name: ArtifactName) {
      const purgedUpTo = purges.purgedUpTo(name);
      const source = await replicated.open(idOf(name));
      if (source && source.record.version > (await purgedUpTo)) return toOpenArtifact<Meta>(source);
      source?.close();
      return undefined;
    },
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

async function put<Meta>(
  replicated: ReplicatedArtifacts,
  memory: UploadBuffers,
  id: string,
  limit: SizeLimit,
  { body, size, meta: getMeta, ttlMs, signal }: Upload<Meta>,
): Promise<ArtifactInfo<Meta>> {
  const reader = new BodyReader(
    body,
    size,
    limit.sizeMax < replicated.sizeMax ? limit : { sizeMax: replicated.sizeMax, quotaBytes: undefined },
  );

  const contentsOf = (meta: Meta): Contents => ({ meta: packMeta(meta), ttlMs: ttlMs ?? null });

  async function putWhole(bytes: Uint8Array): Promise<ArtifactInfo<Meta>> {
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

function packMeta(meta: unknown): Uint8Array {
  const packed = packr.pack(meta);
  if (packed.length > META_BYTES_MAX)
    throw new TooLargeError(`an artifact's metadata is limited to ${META_BYTES_MAX} bytes`);
  const bytes = new Uint8Array(1 + packed.length);
  bytes[0] = META_FORMAT;
  bytes.set(packed, 1);
  return bytes;
}

function infoOf<Meta>({ version, size, meta }: WireRecord): ArtifactInfo<Meta> {
  if (meta?.[0] !== META_FORMAT) throw new Error(`an artifact's metadata has the unknown format ${meta?.[0]}`);
  return { version, size, meta: packr.unpack(meta.subarray(1)) };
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
