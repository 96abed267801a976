import { randomUUID } from 'node:crypto';
import { createArtifacts } from '../artifacts/service.js';
import { openCredentials } from '../artifacts/tiers/bucket/credentials/open.js';
import { openBucket } from '../artifacts/tiers/bucket/open.js';
import type { S3Options } from '../artifacts/tiers/bucket/s3-client.js';
import { type OpenDisk, openDisk } from '../artifacts/tiers/disk/open.js';
import { BucketTransfer } from '../artifacts/transfer/bucket/bucket.js';
import { HeldArtifacts } from '../artifacts/transfer/held.js';
import type { Artifacts } from '../artifacts/types.js';
import { SettingError } from '../base/errors.js';
import { PARTITION_COUNT } from '../base/ids.js';
import type { Log } from '../base/log.js';
import { systemRuntime as runtime } from '../base/runtime.js';
import { History } from '../cluster/history/history.js';
import type { Network } from '../cluster/network.js';
import type { TableHost } from '../cluster/shared-table.js';
import { createCore } from '../kv/core.js';
import { insightBytesOf } from '../kv/insights/budget.js';
import { Insights } from '../kv/insights/insights.js';
import { Values } from '../kv/service.js';
import type { Core } from '../kv/types.js';
import { resolveSeeds } from '../net/peer/seeds.js';
import { formatAddress } from '../settings/address.js';
import { diskIndexBytesOf } from '../settings/groups/disk.js';
import {
  memoryBytesAdvised,
  runtimeBytesOf,
  STORE_BYTES_MIN,
  storeBytesOf,
  tlsBytesOf,
} from '../settings/memory-shares.js';
import { MIB } from '../settings/parsers.js';
import type { Configuration } from '../settings/read.js';
import { formatSize } from '../settings/size.js';
import type { Settings } from '../settings/table.js';
import { loadMeter } from './load-meter.js';
import { type OpenSnapshotFolder, openSnapshotFolder } from './snapshot-folder.js';

/** Where a node may keep entries. */
export interface Storage {
  /** The budget for entries, less what insights and the disk's index take. */
  storeBytes: number;
  /** The share of Node.js, as measured. */
  runtimeBytes: number;
  insightBytes: number;
  diskTier: OpenDisk | undefined;
  s3: S3Options | undefined;
  snapshots: OpenSnapshotFolder | undefined;
}

/** The cluster's data, as this node reaches it. */
export interface Data {
  core: Core;
  network: Network;
  tables: TableHost;
  history: History;
  values: Values;
  insights: Insights;
  artifacts: Artifacts;
  disk: OpenDisk['disk'] | undefined;
  bucket: BucketTransfer | undefined;
}

/** It needs no network, so a bad setting stops the start before any port is bound. Rejects with a `SettingError`. */
export async function openStorage(configuration: Configuration, log: Log): Promise<Storage> {
  const { settings, sources } = configuration;
  const { diskPath: path, diskBytesMax: bytesMax, nodeId, bucketUrl: url, bucketTimeoutMs: timeoutMs } = settings;
  const s3 =
    url === undefined ? undefined : { url, timeoutMs, ...(await openCredentials(url, process.env, runtime, log)) };
  const runtimeBytes = measureRuntime(configuration, log);
  const entryBytes = entryBytesOf(configuration, runtimeBytes);
  const insightBytes = insightBytesOf(entryBytes);
  const snapshots = await openSnapshotFolder(configuration);
  const inMemory = {
    storeBytes: entryBytes - insightBytes,
    runtimeBytes,
    insightBytes,
    diskTier: undefined,
    s3,
    snapshots,
  };
  if (path === undefined) return inMemory;
  const indexBytesMax = diskIndexBytesOf(entryBytes, bytesMax);
  const options = { path, bytesMax, indexBytesMax, nodeId, partitionCount: PARTITION_COUNT, runtime, log };
  try {
    return { ...inMemory, storeBytes: inMemory.storeBytes - indexBytesMax, diskTier: await openDisk(options) };
  } catch (error) {
    await snapshots?.close();
    throw new SettingError(`${sources.diskPath}: cannot use ${path}: ${(error as Error).message}`);
  }
}

/** Throws a `SettingError` if the operator asks for more TLS connections than fit beside the smallest store. */
function entryBytesOf({ settings, sources }: Configuration, runtimeBytes: number): number {
  const tlsBytes = tlsBytesOf(settings);
  const entryBytes = storeBytesOf(settings.memoryBytesMax, runtimeBytes) - tlsBytes;
  if (entryBytes >= STORE_BYTES_MIN) return entryBytes;
  throw new SettingError(
    `${sources.tlsConnectionsMax}: these connections need ${formatSize(tlsBytes)}, which leaves too little for entries; allow fewer, or raise ${sources.memoryBytesMax}`,
  );
}

/** Call it when all code is loaded, and before any data is. */
function measureRuntime({ settings, sources }: Configuration, log: Log): number {
  const runtimeBytes = runtimeBytesOf(process.memoryUsage.rss());
  const neededBytes = memoryBytesAdvised(settings.memoryBytesMax, runtimeBytes);
  if (neededBytes !== undefined) {
    log.warn({}, `${sources.memoryBytesMax} is too small for this Node.js; the node needs ${neededBytes / MIB}MiB`);
  }
  return runtimeBytes;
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
    snapshot: storage.snapshots && { folder: storage.snapshots.folder, waitMs: settings.snapshotWaitMs },
  });
  const tables = { run: randomUUID(), network, runtime, versions: core.versions };
  const history = new History(tables, core.membership);
  const values = new Values(core, network, runtime, history);
  const insights = new Insights(core, network, runtime, { bytes: storage.insightBytes, load: loadMeter() });
  const { diskPath, artifactAgeMsMax: ageMsMax } = settings;
  const disk = storage.diskTier?.disk;
  const held = new HeldArtifacts({ core, network, runtime, log, sizeMax: settings.artifactBytesMax, disk });
  const tier = storage.s3 && openBucket(storage.s3, diskPath, runtime, log);
  const bucket = tier && new BucketTransfer({ tier, held, core, ageMsMax, network, runtime, log });
  const artifacts = createArtifacts({ held, bucket, ageMsMax, runtime });
  return { core, network, tables, history, values, insights, artifacts, disk, bucket };
}
