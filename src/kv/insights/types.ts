/** The first peer protocol whose nodes keep insights. */
export const INSIGHTS_PROTOCOL = 2;

/** Shares of the time. They differ on a node that waits for a processor. */
export interface Load {
  busyShare: number;
  cpuShare: number;
}

export interface InsightsOptions {
  /** From `insightBytesOf`. */
  bytes: number;
  /** Since the last call. */
  load(): Load;
}

export interface InsightsQuery {
  tenant: string;
  /** Undefined for all. */
  database: number | undefined;
  /** Only keys that start with it are looked at, and `prefixes` is one level below it. */
  prefix: string;
  /** Adds every tenant's totals. */
  withTenants: boolean;
}

/** One node's figures for a tenant. What it holds counts every copy; the rest rises, and adds up across nodes. */
export interface TenantCounts {
  /** Empty for all tenants that the node has no room to tell apart. */
  readonly name: string;
  keys: number;
  /** Memory, with keys and overhead. */
  valueBytes: number;
  artifactBytes: number;
  hits: number;
  misses: number;
  evictions: number;
}

export interface Figures {
  keys: number;
  /** Of the values alone. */
  bytes: number;
  /** What one copy takes, with keys and overhead. */
  memory_bytes: number;
  hits: number;
  misses: number;
  /** Null without reads. */
  hit_rate: number | null;
  evictions: number;
}

export interface HotKey {
  key: string;
  db: number;
  reads: number;
  writes: number;
  per_second: number;
}

export interface TenantFigures extends Omit<Figures, 'bytes'> {
  /** Empty for all tenants that the nodes have no room to tell apart. */
  tenant: string;
  /** On each node. */
  quota_bytes: number | null;
}

export type MissCause = 'never_stored' | 'expired' | 'evicted' | 'purged' | 'deleted' | 'unknown';

/** The parts of a report that may rest on a sample. */
export type Estimate = 'keys' | 'big' | 'hot' | 'reads' | 'evictions' | 'miss_causes' | 'curve' | 'tenants';

/** The body of `GET /v1/insights`. Each list is largest first, and the curve smallest first. */
export interface InsightsReport {
  tenant: string;
  prefix: string;
  total: Figures;
  hot: HotKey[];
  big: { key: string; db: number; bytes: number }[];
  /** The row whose prefix is the report's own has the keys with no further separator. */
  prefixes: (Figures & { prefix: string; db: number })[];
  /** All prefixes that are not listed; null if there are none. */
  other_prefixes: Figures | null;
  miss_causes: Record<MissCause, number>;
  /** Empty if the sample is too small. The memory is each node's for entries, or the tenant's quota. */
  curve: { scale: number; memory_bytes: number; hit_rate: number }[];
  tenants?: TenantFigures[];
  /** How far back reads and evictions are counted, and how far `hot`. */
  window_seconds: number;
  hot_window_seconds: number;
  estimated: Estimate[];
  node: string;
  /** Members whose reads and evictions are missing, because they gave no answer or are too old to count them. */
  partial_nodes: string[];
}
