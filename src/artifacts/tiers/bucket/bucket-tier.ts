import { join } from 'node:path';
import { UnavailableError } from '../../../base/errors.js';
import type { Log } from '../../../base/log.js';
import { type Runtime, sleep } from '../../../base/runtime.js';
import type { Network } from '../../../cluster/network.js';
import type { ReplicaHost } from '../../../sync/types.js';
import type { ArtifactInfo, ArtifactName, Artifacts, HeldArtifacts, OpenArtifact, Upload } from '../../types.js';
import { Objects } from './objects.js';
import { Outbox } from './outbox.js';
import { type Change, ChangeQueue } from './queue.js';
import { BucketReader, type Found } from './reader.js';
import { S3Client, type S3Options } from './s3-client.js';
import { type BucketStats, newCounters } from './stats.js';
import { BucketWriter } from './writer.js';

const FLUSH_POLL_MS = 50;

export interface BucketOptions extends S3Options {
  held: HeldArtifacts;
  core: Pick<ReplicaHost, 'store' | 'topology' | 'versions'>;
  /** Without one the queue is in memory only. */
  diskPath: string | undefined;
  ageMsMax: number | undefined;
  network: Network;
  runtime: Runtime;
  log: Log;
}

export interface BucketTier {
  /** The held artifacts with the bucket behind them. `list` covers only the held ones. */
  artifacts: Artifacts;
  stats(): BucketStats;
  /** Resolves when this node has nothing more that it can write now, or after `limitMs`. */
  flush(limitMs: number): Promise<void>;
  close(): void;
}

/** Call it before the core starts. Throws a `SettingError` if the queue on disk cannot be read. */
export function openBucketTier(options: BucketOptions): BucketTier {
  const { held, diskPath, runtime, log } = options;
  const { topology, versions, store } = options.core;
  const counters = newCounters();
  const queue = new ChangeQueue(diskPath === undefined ? undefined : join(diskPath, 'bucket-queue'), log);
  const client = new S3Client(options);
  const objects = new Objects(client, counters, runtime, log);
  const { breaker } = objects;
  const reader = new BucketReader({ ...options, objects, queue, counters, versions });
  const writer = new BucketWriter(held, objects, counters);
  const outbox = new Outbox({
    ...options,
    queue,
    writer,
    breaker,
    counters,
    topology,
    partitionCount: store.partitionCount,
  });
  log.info(
    { url: options.url, region: options.credentials.region, queued: queue.size },
    'keeping artifacts in a bucket',
  );
  breaker.check();

  const submit = (type: Change['type'], { tenant, kind, team, key }: ArtifactName, version: number): Promise<boolean> =>
    outbox.submit({ type, tenant, kind, team, key, version });

  async function submitRemoval(type: 'delete' | 'purge', name: ArtifactName): Promise<void> {
    if (await submit(type, name, (await held.newestVersion(name)) || versions.next())) return queue.flush(runtime);
    throw new UnavailableError("the bucket's queue is full, so the bucket still has what was deleted; try again later");
  }

  const artifacts: Artifacts = {
    ...held,
    async put<Meta>(name: ArtifactName, upload: Upload<Meta>) {
      const info = await held.put(name, upload);
      // Scratch data is not worth keeping.
      if (upload.ttlMs === undefined) await submit('put', name, info.version);
      return info;
    },
    async stat<Meta>(name: ArtifactName) {
      const info = await held.stat<Meta>(name);
      if (info) return info;
      const found = await reader.find(name, false);
      return found && infoOf<Meta>(found);
    },
    async peek<Meta>(name: ArtifactName) {
      const peeked = await held.peek<Meta>(name);
      if (peeked) return peeked;
      const found = await reader.find(name, true);
      const isWhole = found?.firstBlock && found.firstBlock.length === found.header.fields.size;
      return found && { ...infoOf<Meta>(found), bytes: isWhole ? Buffer.from(found.firstBlock as Buffer) : undefined };
    },
    async open<Meta>(name: ArtifactName) {
      const opened = await held.open<Meta>(name);
      if (opened) return opened;
      const found = await reader.find(name, true);
      return found && toOpenArtifact<Meta>(objects, found);
    },
    async delete(name) {
      await reader.observe(name);
      await held.delete(name);
      await submitRemoval('delete', name);
    },
    async purge(tenant, kind, team) {
      await held.purge(tenant, kind, team);
      await submitRemoval('purge', { tenant, kind, team, key: '' });
    },
  };

  return {
    artifacts,
    stats: () => ({ ...counters, queued: queue.size, isAvailable: breaker.isAvailable }),
    async flush(limitMs) {
      const giveUpMs = runtime.nowMs() + limitMs;
      while (outbox.isBusy && runtime.nowMs() < giveUpMs) await sleep(runtime, FLUSH_POLL_MS);
    },
    close() {
      outbox.close();
      breaker.close();
      client.close();
      queue.close();
    },
  };
}

function infoOf<Meta>({ header }: Found): ArtifactInfo<Meta> {
  const { version, storedAtMs, size, meta } = header.fields;
  return { version, storedAtMs, size, meta: meta as Meta, tier: 'bucket' };
}

function toOpenArtifact<Meta>(objects: Objects, found: Found): OpenArtifact<Meta> {
  const info = infoOf<Meta>(found);
  let isOpen = true;
  let pieces: AsyncGenerator<Uint8Array> | undefined;
  return {
    ...info,
    async *chunks(start = 0, end = info.size) {
      pieces = objects.read(found, start, Math.min(end, info.size));
      if (isOpen) yield* pieces;
      if (!isOpen) throw new Error('the artifact was closed while it was read');
    },
    close() {
      isOpen = false;
      void pieces?.return(undefined);
    },
  };
}
