// What `GET /cluster/history` answers. The browser code imports this file, so it imports nothing.

export type MemberChange =
  | { event: 'joined' | 'down' | 'removed' | 'draining' | 'stranded' | 'left' | 'majority-back' }
  /** `empty`: it restarted or had been removed, and fetches its share anew. */
  | { event: 'up'; empty: boolean }
  /** `cut-off`: it ran, but others took it to be down. */
  | { event: 'majority-lost' | 'cut-off'; silent: string[] }
  /** `share` is of all partitions, so 1 means all values. */
  | { event: 'values-lost'; share: number };

export type PurgeTarget =
  /** With neither a prefix nor a tag, all keys. With no database, those of every database. */
  | { what: 'keys'; db?: number; prefix?: string; tag?: string }
  /** With no key, all of the team's. `tool` is a kind of artifact, or a tool with several kinds. */
  | { what: 'artifacts'; tool: string; team: string; key?: string }
  /** One node's copies of every tenant's values. */
  | { what: 'copies' };

export type PurgeChange = PurgeTarget & {
  event: 'purge';
  /** The id of the caller's credentials. Left out for a reader of another tenant. */
  by?: string;
  /** `unknown`: too few nodes answered, and it may have taken effect. */
  outcome: 'done' | 'unknown';
};

export type HistoryEvent = (MemberChange | PurgeChange) & {
  /** ISO 8601, by the clock of the node that saw it first. */
  at: string;
  /** The node that it happened to, or else the one that took the request or saw it. */
  node: string;
};

export interface HistoryReport {
  /** Oldest first. */
  events: HistoryEvent[];
  /** `limit` left older events out. */
  truncated: boolean;
}

/** A node that was a member lately. */
export interface Departed {
  id: string;
  address: string;
  /** `lost`: it went without a drain, and no new node has taken its place. */
  state: 'left' | 'lost';
  /** When it left, or stopped answering. */
  at: string;
}
