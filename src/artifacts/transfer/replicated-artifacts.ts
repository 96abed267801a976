import type { Log } from '../../base/log.js';
import type { Runtime } from '../../base/runtime.js';
import type { Network } from '../../cluster/network.js';
import type { Member } from '../../cluster/types.js';
import type { ReplicaHost } from '../../sync/types.js';
import { compareEditions, type Edition, type LocalCopies, type OpenCopy, readWhole } from '../tiers/copies.js';
import type { ArtifactContext } from './context.js';
import { Download } from './download.js';
import { Handles } from './handles.js';
import { type Located, Lookup } from './lookup.js';
import { CHUNK_BYTES, toWire, type WireRecord } from './messages.js';
import { type Contents, Outgoing, sendWhole } from './outgoing.js';
import { Peers } from './peers.js';
import { QuotaGates } from './quota-gates.js';
import { UploadRoom } from './room.js';
import { INLINE_BYTES_MAX, serveReads } from './serve-reads.js';
import { serveWrites } from './serve-writes.js';
import { ArtifactSync } from './sync.js';

/** How long a deletion outweighs the copy of an owner that was away. */
const MARK_MS = 7 * 24 * 3600 * 1000;
const LOCAL_READ_BYTES = 1024 * 1024;
/** A copy can go between the look-up and the opening. */
const OPEN_TRIES_MAX = 3;

export interface ReplicatedArtifactsOptions {
  core: Pick<ReplicaHost, 'topology' | 'versions' | 'replicate'>;
  copies: LocalCopies;
  partitionCount: number;
  network: Network;
  runtime: Runtime;
  log: Log;
  sizeMax: number;
}

/** One version of an artifact, wherever its bytes are. */
export interface Source {
  readonly record: WireRecord;
  chunks(start: number, end: number): AsyncIterable<Uint8Array>;
  /** Call it once. */
  close(): void;
}

/** The cluster's artifacts by id, as one node reaches them. Making it also makes the node serve the others. */
export class ReplicatedArtifacts {
  readonly sizeMax: number;
  private readonly context: ArtifactContext;
  private readonly lookup: Lookup;

  constructor({ core, copies, partitionCount, network, runtime, log, sizeMax }: ReplicatedArtifactsOptions) {
    const { topology, versions } = core;
    const peers = new Peers(network, topology, runtime, partitionCount);
    const room = new UploadRoom(copies.sizeMax, sizeMax);
    this.sizeMax = room.sizeMax;
    const handles = new Handles(runtime);
    const quotaGates = new QuotaGates(copies);
    this.context = { copies, room, quotaGates, handles, downloads: new Set(), peers, topology, versions, runtime, log };
    this.lookup = new Lookup(this.context);
    serveReads(this.context);
    serveWrites(this.context);
    core.replicate(new ArtifactSync(this.context));
  }

  /** For one chunk at most. Gives the version. */
  putWhole(id: string, bytes: Uint8Array, contents: Contents, signal: AbortSignal | undefined): Promise<number> {
    return sendWhole(this.context, id, bytes, contents, signal);
  }

  upload(id: string, size: number | undefined, signal: AbortSignal | undefined): Outgoing {
    return new Outgoing(this.context, id, size, signal);
  }

  async delete(id: string): Promise<void> {
    // The mark must also be above a copy that has yet to reach the owners.
    await this.lookup.find(id, false);
    await sendWhole(this.context, id, null, { meta: null, ttlMs: MARK_MS });
  }

  /** Marks of deletions count. 0 for none. */
  async newestVersion(id: string): Promise<number> {
    return (await this.lookup.find(id, false))?.record.version ?? 0;
  }

  async stat(id: string): Promise<WireRecord | undefined> {
    const located = await this.lookup.find(id, false);
    return located?.record.live ? located.record : undefined;
  }

  /** The record, with a copy of the bytes if they are few and need no further message. */
  async peek(id: string): Promise<WireRecord | undefined> {
    const located = await this.lookup.find(id, true);
    if (!located?.record.live) return undefined;
    const { record, isLocal } = located;
    if (record.bytes) {
      // A view would keep the whole frame that it came in alive.
      record.bytes = Buffer.from(record.bytes);
    } else if (isLocal && record.size <= INLINE_BYTES_MAX) {
      const copy = await this.context.copies.open(id);
      if (copy && compareEditions(copy.record, record) === 0) record.bytes = await readWhole(copy);
      else copy?.release();
    }
    return record;
  }

  async open(id: string): Promise<Source | undefined> {
    for (let tries = 0; tries < OPEN_TRIES_MAX; tries++) {
      const located = await this.lookup.find(id, true);
      if (!located?.record.live) return undefined;
      const source = await this.openLocated(id, located);
      if (source) return source;
    }
    return undefined;
  }

  private async openLocated(id: string, { record, isLocal, holders }: Located): Promise<Source | undefined> {
    const { copies, runtime } = this.context;
    const copy = isLocal ? await copies.open(id, holders.length === 0) : undefined;
    if (copy && compareEditions(copy.record, record) >= 0) {
      const closing: Closing = { isClosed: false, download: undefined };
      return {
        record: toWire(copy.record, runtime.nowMs()),
        chunks: (start, end) => this.localChunks(id, copy, holders, start, end, closing),
        close() {
          closing.isClosed = true;
          closing.download?.close();
          copy.release();
        },
      };
    }
    copy?.release();
    const { bytes } = record;
    if (bytes) return { record, chunks: (start, end) => oneChunk(bytes.subarray(start, end)), close: () => {} };
    return this.download(id, record, holders);
  }

  private async download(id: string, oldest: Edition, holders: Member[]): Promise<Download | undefined> {
    const { peers } = this.context;
    // An owner that was too slow for the look-up may have the same version, should the holders fail.
    const isSpare = (id: string): boolean => id !== peers.self.id && !holders.some((holder) => holder.id === id);
    const spares = peers.reachableOwners(id).filter((owner) => isSpare(owner.id));
    const download = await Download.open(this.context, id, oldest, [...holders, ...spares]);
    return download instanceof Download ? download : undefined;
  }

  /** Carries on from another node if the copy turns out to be damaged. */
  private async *localChunks(
    id: string,
    copy: OpenCopy,
    holders: Member[],
    start: number,
    end: number,
    closing: Closing,
  ): AsyncGenerator<Uint8Array> {
    // What comes from a file takes memory of its own.
    const stepBytes = copy.record.isOnDisk ? CHUNK_BYTES : LOCAL_READ_BYTES;
    let offset = start;
    try {
      while (offset < end) {
        const stepEnd = Math.min(end, offset - (offset % stepBytes) + stepBytes);
        for (const piece of await copy.read(offset, stepEnd)) yield piece;
        offset = stepEnd;
      }
    } catch (error) {
      closing.download = closing.isClosed ? undefined : await this.download(id, copy.record, holders);
      const { download } = closing;
      if (download && !closing.isClosed && compareEditions(download.record, copy.record) === 0) {
        return yield* download.chunks(offset, end);
      }
      download?.close();
      throw error;
    }
  }
}

/** A reader may stop at any chunk without ending the generator, so `close` has to reach what that opened. */
interface Closing {
  isClosed: boolean;
  download: Download | undefined;
}

async function* oneChunk(bytes: Uint8Array): AsyncGenerator<Uint8Array> {
  yield bytes;
}
