import type { BucketStats } from '../../cache/bucket/stats.js';
import type { DiskStats } from '../../cache/disk/stats.js';
import type { NodeProgress } from '../../replication/types.js';
import type { RemovalCause } from '../../store/types.js';

/** What a request on the client listener asks for. */
export const OPERATIONS = [
  'get',
  'head',
  'put',
  'delete',
  'batch_get',
  'batch_put',
  'batch_delete',
  'keys',
  'artifact_read',
  'artifact_write',
  'other',
] as const;
export type OperationName = (typeof OPERATIONS)[number];

/** `aborted`: the connection ended before the reply did. */
export const STATUS_CLASSES = ['2xx', '3xx', '4xx', '5xx', 'aborted'] as const;
export type StatusClass = (typeof STATUS_CLASSES)[number];

/** The upper ends of the latency buckets. */
export const LATENCY_BOUNDS_MS: readonly number[] = [0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 1000, 5000, 30_000];

export interface Latency {
  /** Requests in each bucket alone, not summed up. One longer than `LATENCY_BOUNDS_MS`: the last has no upper end. */
  counts: number[];
  sumMs: number;
}

export interface OperationStats {
  statuses: Record<StatusClass, number>;
  latency: Latency;
}

export interface Lookups {
  hits: number;
  misses: number;
}

export interface BuildStats extends Lookups {
  /** The task durations of the hits. */
  savedMs: number;
  /** What Turborepo reports of hits in its own machine's cache. They are not part of the figures above. */
  localHits: number;
  localSavedMs: number;
}

export interface TeamStats extends BuildStats {
  tenant: string;
  tool: string;
  team: string;
}

export interface TenantStats {
  tenant: string;
  maxBytes: number;
  usedBytes: number;
}

/**
 * One node's figures. Counts rise from its start. Requests, look-ups and writes count on the node that the client
 * asked, so they add up across nodes; memory, entries and removals count every copy.
 */
export interface NodeStats {
  id: string;
  /** Empty for none. */
  zone: string;
  uptimeMs: number;
  progress: NodeProgress;
  memory: { settingBytes: number; storeUsedBytes: number; storeMaxBytes: number; residentBytes: number };
  /** Ghosts include tombstones. */
  entries: { values: number; artifacts: number; ghosts: number };
  removals: Record<RemovalCause, number>;
  requests: Record<OperationName, OperationStats>;
  /** All operations together. */
  latency: Latency;
  /** By key, so a batch counts many times. `artifact` is the sum of `tools`. */
  lookups: { value: Lookups; artifact: Lookups };
  /** Key-value writes and deletes, by key. */
  writes: { attempted: number; acknowledged: number };
  quorumFailures: { reads: number; writes: number };
  /** Values and deletions that this node copied because a read found it behind. */
  readRepairs: number;
  /** Background repair: digest exchanges with a peer, partitions that differed, and entries fetched. */
  repair: { rounds: number; partitions: number; copied: number };
  /** Partitions fetched as a new owner, and the entries looked at in them. */
  catchUp: { partitions: number; entries: number };
  pings: { answered: number; failed: number };
  /** Members that this node saw leave the view: drained, dead or restarted. */
  membersRemoved: number;
  drains: number;
  /** Null where the tier is off. */
  disk: DiskStats | null;
  bucket: BucketStats | null;
  /** By artifact kind, for the tools that have been used. */
  tools: Record<string, BuildStats>;
  /** Only those of the tenant that asks. A node tracks a bounded number; the rest count in `tools` alone. */
  teams: TeamStats[];
  /** Only the tenant that asks, if it has a quota. */
  tenants: TenantStats[];
}

/** The body of `GET /cluster/stats`. */
export interface ClusterStats {
  /** The id of the node that gathered them. */
  node: string;
  latencyBoundsMs: readonly number[];
  /** By id. */
  nodes: NodeStats[];
  /** Members that did not answer in time. */
  partialNodes: string[];
}

export interface Stats {
  /** This node's figures. Without a tenant, `teams` and `tenants` are empty. */
  local(tenant?: string): NodeStats;
  /** Every member's. Never rejects. */
  cluster(tenant?: string): Promise<ClusterStats>;
}
