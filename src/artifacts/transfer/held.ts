import type { Log } from '../../base/log.js';
import type { Runtime } from '../../base/runtime.js';
import type { Network } from '../../cluster/network.js';
import type { ReplicaHost } from '../../sync/types.js';
import { compareEditions, readWhole } from '../tiers/copies.js';
import type { Disk } from '../tiers/disk/disk.js';
import { tieredCopies } from '../tiers/disk/tiered-copies.js';
import { memoryCopies } from '../tiers/memory.js';
import { type ArtifactInfo, type ArtifactName, idOf, type OpenArtifact, type PeekedArtifact } from '../types.js';
import { WriteBackoff } from './backoff.js';
import type { ArtifactContext } from './context.js';
import { Handles } from './handles.js';
import { ArtifactListing } from './listing.js';
import { ArtifactLocks } from './locks.js';
import { type Located, Lookup } from './lookup.js';
import { infoOf } from './meta.js';
import { sendWhole } from './outgoing.js';
import { Peers } from './peers.js';
import { ArtifactPurges, TOMBSTONE_MS } from './purges.js';
import { Room } from './room.js';
import { INLINE_BYTES_MAX, serveReads } from './serve-reads.js';
import { serveWrites } from './serve-writes.js';
import { openSource, toOpenArtifact } from './source.js';
import { ArtifactSync } from './sync.js';
import { createUploader, type Uploader } from './upload.js';

/** A copy can go between the look-up and the opening. */
const OPEN_TRIES_MAX = 3;

export interface HeldOptions {
  core: Pick<ReplicaHost, 'store' | 'topology' | 'versions' | 'replicate'>;
  network: Network;
  runtime: Runtime;
  log: Log;
  /** The disk, or without one the memory budget, may set a lower limit. */
  sizeMax: number;
  disk?: Disk | undefined;
}

/** The artifacts in the memory and on the disks of all nodes. Make it before the core starts, since it serves the peers. */
export class HeldArtifacts {
  readonly sizeMax: number;
  readonly put: Uploader;
  readonly purges: ArtifactPurges;
  readonly locks: ArtifactLocks;
  readonly listing: ArtifactListing;
  private readonly context: ArtifactContext;
  private readonly lookup: Lookup;

  constructor({ core, network, runtime, log, sizeMax, disk }: HeldOptions) {
    const { store, topology, versions } = core;
    const copies = disk ? tieredCopies(store.artifacts, disk, runtime) : memoryCopies(store.artifacts);
    // The clock may have been set back since the files were written.
    if (disk) versions.observe(disk.highestVersion);
    const peers = new Peers(network, topology, runtime, store.partitionCount);
    const room = new Room(copies, sizeMax, runtime);
    const handles = new Handles(runtime);
    const writeBackoff = new WriteBackoff(runtime);
    this.context = {
      copies,
      room,
      writeBackoff,
      handles,
      downloads: new Set(),
      peers,
      topology,
      versions,
      runtime,
      log,
    };
    this.sizeMax = room.sizeMax;
    this.put = createUploader(this.context);
    this.lookup = new Lookup(this.context);
    this.locks = new ArtifactLocks(this.context);
    this.purges = new ArtifactPurges(this.context);
    this.listing = new ArtifactListing(this.context, network, this.purges);
    serveReads(this.context);
    serveWrites(this.context);
    core.replicate(new ArtifactSync(this.context));
  }

  async stat<Meta>(name: ArtifactName): Promise<ArtifactInfo<Meta> | undefined> {
    const located = await this.findLive(name, false);
    return located && infoOf<Meta>(located.record);
  }

  /** The bytes come along if they are few and need no further message. */
  async peek<Meta>(name: ArtifactName): Promise<PeekedArtifact<Meta> | undefined> {
    const located = await this.findLive(name, true);
    if (!located) return undefined;
    const { record, isLocal } = located;
    // A view would keep the whole frame that it came in alive.
    let bytes: Uint8Array | undefined = record.bytes ? Buffer.from(record.bytes) : undefined;
    if (!bytes && isLocal && record.size <= INLINE_BYTES_MAX) {
      const copy = await this.context.copies.open(idOf(name));
      if (copy && compareEditions(copy.record, record) === 0) bytes = await readWhole(copy);
      else copy?.release();
    }
    const { version, size, meta, storedAtMs, tier } = infoOf<Meta>(record);
    return { version, size, meta, storedAtMs, tier, bytes };
  }

  async open<Meta>(name: ArtifactName): Promise<OpenArtifact<Meta> | undefined> {
    for (let tries = 0; tries < OPEN_TRIES_MAX; tries++) {
      const located = await this.findLive(name, true);
      if (!located) return undefined;
      const source = await openSource(this.context, idOf(name), located);
      try {
        if (source) return toOpenArtifact(infoOf<Meta>(source.record), source);
      } catch (error) {
        source?.close();
        throw error;
      }
    }
    return undefined;
  }

  async delete(name: ArtifactName): Promise<void> {
    // The look-up raises this node's next version above any copy that it finds, also one that no owner has yet.
    await this.lookup.find(idOf(name), false, 'patient');
    await sendWhole(this.context, idOf(name), null, { meta: null, ttlMs: TOMBSTONE_MS });
  }

  /** The version of the newest copy, tombstone or purge mark; 0 for none. */
  async newestVersion(name: ArtifactName): Promise<number> {
    const located = await this.lookup.find(idOf(name), false);
    return Math.max(located?.record.version ?? 0, await this.purges.purgedUpTo(name));
  }

  private async findLive(name: ArtifactName, wantsBytes: boolean): Promise<Located | undefined> {
    const id = idOf(name);
    const purgedUpTo = this.purges.purgedUpTo(name);
    const located = await this.lookup.find(id, wantsBytes);
    return located?.record.live && located.record.version > (await purgedUpTo) ? located : undefined;
  }
}
