import type { BucketStats } from '../../artifacts/tiers/bucket/stats.js';
import type { DiskStats } from '../../artifacts/tiers/disk/stats.js';
import type { BuildStats, Lookups, TeamStats } from '../../artifacts/usage.js';
import type { Departed } from '../../cluster/history/types.js';
import type { NodeProgress } from '../../cluster/lifecycle.js';
import type { CoreCounts } from '../../kv/types.js';
import type { FineLatency } from '../../net/fine-latency.js';
import type { Latency, OperationName, OperationStats } from '../../net/request-counts.js';
import type { RemovalCause } from '../../store/types.js';

export interface TenantStats {
  tenant: string;
  maxBytes: number;
  usedBytes: number;
}

/**
 * One node's figures. Counts rise from its start. Requests, look-ups and writes count on the node that the client
 * asked, so they add up across nodes; memory, entries and removals count every copy. A node of the first release
 * lacks the optional fields.
 */
export interface NodeStats extends Omit<CoreCounts, 'lookups'> {
  id: string;
  /** Empty for none. */
  zone: string;
  version?: string;
  /** New with each start. */
  run?: string;
  uptimeMs: number;
  progress: NodeProgress;
  /** It is draining, and no node can take its share now. */
  isStranded?: boolean;
  memory: { settingBytes: number; storeUsedBytes: number; storeMaxBytes: number; residentBytes: number };
  /** In memory. Ghosts include tombstones. */
  entries: { values: number; artifacts: number; ghosts: number };
  removals: Record<RemovalCause, number>;
  requests: Record<OperationName, OperationStats>;
  /** All operations together. */
  latency: Latency;
  fineLatency?: FineLatency;
  /** By key, so a batch counts many times. `artifact` is the sum of `tools`. */
  lookups: { value: Lookups; artifact: Lookups };
  /** 1 once this node has begun to drain, which it does only once. */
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
  fineLatencyBoundsMs: readonly number[];
  /** By id. */
  nodes: NodeStats[];
  /** Members that did not answer in time. */
  partialNodes: string[];
  departed: Departed[];
  /** The asking tenant's, over all nodes and their earlier runs. */
  teams: TeamStats[];
}

export interface Stats {
  /** This node's figures. Without a tenant, `teams` and `tenants` are empty. */
  local(tenant?: string): NodeStats;
  /** Every member's. Never rejects. */
  cluster(tenant?: string): Promise<ClusterStats>;
}
