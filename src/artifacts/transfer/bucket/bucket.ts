import { UnavailableError } from '../../../base/errors.js';
import type { Log } from '../../../base/log.js';
import { type Runtime, sleep } from '../../../base/runtime.js';
import type { Network } from '../../../cluster/network.js';
import type { ReplicaHost } from '../../../sync/types.js';
import type { BucketTier } from '../../tiers/bucket/open.js';
import type { BucketStats } from '../../tiers/bucket/stats.js';
import type { ArtifactInfo, ArtifactName, OpenArtifact, PeekedArtifact } from '../../types.js';
import type { HeldArtifacts } from '../held.js';
import { Peers } from '../peers.js';
import { toOpenArtifact } from '../source.js';
import type { BucketContext } from './context.js';
import { Outbox } from './outbox.js';
import { BucketReader, type Found } from './reader.js';

const FLUSH_POLL_MS = 50;

export interface BucketOptions {
  tier: BucketTier;
  held: HeldArtifacts;
  core: Pick<ReplicaHost, 'store' | 'topology' | 'versions'>;
  ageMsMax: number | undefined;
  network: Network;
  runtime: Runtime;
  log: Log;
}

/** Moves artifacts between the nodes and the bucket. Make it before the core starts. */
export class BucketTransfer {
  private readonly reader: BucketReader;
  private readonly outbox: Outbox;
  private readonly context: BucketContext;

  constructor({ tier, held, core, ageMsMax, network, runtime, log }: BucketOptions) {
    const peers = new Peers(network, core.topology, runtime, core.store.partitionCount);
    this.context = { ...tier, held, peers, versions: core.versions, ageMsMax, runtime, log };
    this.reader = new BucketReader(this.context);
    this.outbox = new Outbox(this.context);
  }

  async stat<Meta>(name: ArtifactName): Promise<ArtifactInfo<Meta> | undefined> {
    const found = await this.reader.find(name, false);
    return found && infoOf<Meta>(found);
  }

  async peek<Meta>(name: ArtifactName): Promise<PeekedArtifact<Meta> | undefined> {
    const found = await this.reader.find(name, true);
    if (!found) return undefined;
    const { firstBlock, header } = found;
    return {
      ...infoOf<Meta>(found),
      bytes: firstBlock?.length === header.fields.size ? Buffer.from(firstBlock) : undefined,
    };
  }

  async open<Meta>(name: ArtifactName): Promise<OpenArtifact<Meta> | undefined> {
    const found = await this.reader.find(name, true);
    if (!found) return undefined;
    let pieces: AsyncGenerator<Uint8Array> | undefined;
    return toOpenArtifact(infoOf<Meta>(found), {
      chunks: (start, end) => (pieces = this.context.objects.read(found, start, end)),
      close: () => void pieces?.return(undefined),
    });
  }

  /** Makes this node's next version higher than the one in the bucket. */
  observe(name: ArtifactName): Promise<void> {
    return this.reader.observe(name);
  }

  /** A full queue only keeps the artifact out of the bucket. */
  async queueUpload({ tenant, kind, team, key }: ArtifactName, version: number): Promise<void> {
    await this.outbox.submit({ type: 'put', tenant, kind, team, key, version });
  }

  /** Call it once the nodes have the tombstone or mark, whose version it takes. */
  async queueRemoval(type: 'delete' | 'purge', { tenant, kind, team, key }: ArtifactName): Promise<void> {
    const { held, queue, versions, runtime } = this.context;
    const version = (await held.newestVersion({ tenant, kind, team, key })) || versions.next();
    if (await this.outbox.submit({ type, tenant, kind, team, key, version })) return queue.flush(runtime);
    throw new UnavailableError("the bucket's queue is full, so the bucket still has what was deleted; try again later");
  }

  stats(): BucketStats {
    const { counters, queue, objects } = this.context;
    return { ...counters, queued: queue.size, isAvailable: objects.breaker.isAvailable };
  }

  /** Resolves when this node has nothing more that it can write now, or after `limitMs`. */
  async flush(limitMs: number): Promise<void> {
    const { runtime } = this.context;
    const giveUpMs = runtime.nowMs() + limitMs;
    while (this.outbox.isBusy && runtime.nowMs() < giveUpMs) await sleep(runtime, FLUSH_POLL_MS);
  }

  close(): void {
    this.outbox.close();
    this.context.close();
  }
}

function infoOf<Meta>({ header }: Found): ArtifactInfo<Meta> {
  const { version, storedAtMs, size, meta } = header.fields;
  return { version, storedAtMs, size, meta: meta as Meta, tier: 'bucket' };
}
