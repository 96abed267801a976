// What the console's routes answer. The browser code imports this file, so it imports nothing.

export interface Caller {
  id: string;
  scopes: readonly ('read' | 'write' | 'admin')[];
  tenant: string;
  teams?: readonly string[];
  keyPrefix?: string;
}

/** The page names the tenant that it shows in this header, percent-encoded, and gets 409 if the caller's is another. */
export const TENANT_HEADER = 'x-console-tenant';
/** The answer to an edit that only a value written anew can take. */
export const TAG_PURGED_STATUS = 422;

export interface KeyDetails {
  key: string;
  /** `absent` also for a key that went after it was listed. `unknown` if no majority of its owners answered. */
  state: 'live' | 'absent' | 'unknown';
  size?: number;
  /** Time left; missing for no expiry. */
  ttlMs?: number;
  version?: number;
  origin?: string;
  tags?: readonly string[];
  type?: 'hash' | undefined;
  owners: readonly string[];
}

export interface KeyList {
  keys: KeyDetails[];
  next_cursor: string;
  total_matched: number;
  truncated: boolean;
  partial_nodes?: string[];
  /** The text or tag, without spaces around it if they were dropped. */
  searched: string;
}

/** A part of a count, which goes on from `next_cursor`. */
export interface KeyCountPart {
  count: number;
  examples: string[];
  next_cursor: string;
  progress: number;
}

/** What one owner's own store holds. */
export interface Copy {
  node: string;
  /** `removed` is the trace that a delete or an eviction leaves for a moment. */
  holds: 'value' | 'removed' | 'nothing' | 'unreachable';
  version?: number;
  origin?: string;
  /** The key is moving to this node, which is no owner yet. */
  incoming: boolean;
}

export interface KeyCopies extends KeyDetails {
  copies: Copy[];
}

export interface ArtifactRow {
  kind: string;
  team: string;
  key: string;
  size: number;
  ageMs: number;
  /** How long the task that made it ran, if the tool says. */
  taskMs?: number;
  tier: 'memory' | 'disk' | 'bucket';
  /** A Buck rule key whose entry is stored once for several keys, under this one. */
  sharedKey?: string;
}

export interface ArtifactList {
  artifacts: ArtifactRow[];
  next?: string;
  partialNodes: string[];
}

export interface ArtifactGroup {
  kind: string;
  team: string;
  count: number;
  bytes: number;
}

export interface ArtifactSummary {
  groups: ArtifactGroup[];
  /** There are more artifacts than were counted. */
  cut: boolean;
  partialNodes: string[];
}
