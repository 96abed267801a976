import { withMaxAge } from '../cache/artifact-age.js';
import type { Artifacts } from '../cache/artifact-types.js';
import { createArtifacts } from '../cache/artifacts.js';
import { type BucketTier, openBucketTier } from '../cache/bucket/bucket-tier.js';
import { credentialsOf } from '../cache/bucket/credentials.js';
import type { S3Options } from '../cache/bucket/s3-client.js';
import { type OpenDisk, openDisk } from '../cache/disk/open.js';
import { createValues, type Values } from '../cache/values.js';
import type { Network } from '../cluster/network.js';
import { resolveSeeds } from '../peer/seeds.js';
import { createCore } from '../replication/core.js';
import type { Core } from '../replication/types.js';
import { formatAddress } from '../settings/address.js';
import { diskIndexBytesOf } from '../settings/groups/disk.js';
import { storeBytesOf } from '../settings/groups/memory.js';
import type { Configuration } from '../settings/read.js';
import { SettingError } from '../settings/setting.js';
import type { Settings } from '../settings/table.js';
import { PARTITION_COUNT } from '../store/ids.js';
import type { Log } from '../store/log.js';
import { systemRuntime as runtime } from '../store/runtime.js';

/** Where a node may keep entries. */
export interface Storage {
  /** The budget for entries, less what the disk's index takes. */
  storeBytes: number;
  diskTier: OpenDisk | undefined;
  s3: S3Options | undefined;
}

/** The cluster's data, as this node reaches it. */
export interface Data {
  core: Core;
  network: Network;
  values: Values;
  artifacts: Artifacts;
  disk: OpenDisk['disk'] | undefined;
  bucket: BucketTier | undefined;
}

/** It needs no network, so a bad setting stops the start before any port is bound. Rejects with a `SettingError`. */
export async function openStorage({ settings, sources }: Configuration, log: Log): Promise<Storage> {
  const { diskPath: path, diskBytesMax: bytesMax, nodeId, bucketUrl: url, bucketTimeoutMs: timeoutMs } = settings;
  const s3 = url === undefined ? undefined : { url, credentials: credentialsOf(process.env), timeoutMs };
  const entryBytes = storeBytesOf(settings.memoryBytesMax);
  if (path === undefined) return { storeBytes: entryBytes, diskTier: undefined, s3 };
  const indexBytesMax = diskIndexBytesOf(entryBytes, bytesMax);
  const options = { path, bytesMax, indexBytesMax, nodeId, partitionCount: PARTITION_COUNT, runtime, log };
  try {
    return { storeBytes: entryBytes - indexBytesMax, diskTier: await openDisk(options), s3 };
  } catch (error) {
    throw new SettingError(`${sources.diskPath}: cannot use ${path}: ${(error as Error).message}`);
  }
}

/** `address` is what peers dial. The caller starts the core. */
export function createData(settings: Settings, storage: Storage, network: Network, address: string, log: Log): Data {
  const seeds = settings.seeds.map(formatAddress);
  const core = createCore({
    runtime,
    network,
    log,
    node: { id: settings.nodeId, address, zone: settings.zone ?? '' },
    replication: settings.replication,
    maxBytes: storage.storeBytes,
    deadAfterMs: settings.deadAfterMs,
    seeds: () => resolveSeeds(seeds),
  });
  const values = createValues({ core, network, runtime });
  const { diskPath, artifactAgeMsMax: ageMsMax } = settings;
  const disk = storage.diskTier?.disk;
  const held = createArtifacts({ core, network, runtime, log, sizeMax: settings.artifactBytesMax, disk });
  const bucket = storage.s3 && openBucketTier({ ...storage.s3, held, core, diskPath, ageMsMax, network, runtime, log });
  return { core, network, values, artifacts: withMaxAge(bucket?.artifacts ?? held, ageMsMax, runtime), disk, bucket };
}
