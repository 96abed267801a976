import type { NodeProgress } from '../cluster/lifecycle.js';
import type { ReplicaHost } from '../sync/types.js';
import type { Update } from './atomic/updates.js';

export type Consistency = 'one' | 'quorum' | 'all';

export interface Found {
  /** Grows with each write of the key, and stays when only its deadline changes. */
  version: number;
  origin: string;
  /** Time left; undefined for an entry that does not expire. */
  ttlMs: number | undefined;
  size: number;
  /** Undefined after `head`, and if it was too large to be fetched. */
  value: Uint8Array | undefined;
  /** The record's note, for repair to copy. */
  meta: Uint8Array | undefined;
}

/** Replicated values by id. Calls made in one turn share one message per peer. All reject with `UnavailableError`. */
export interface ReplicatedValues {
  /** A value over `valueBytesMax` is not fetched, so that the caller can make room for it first. */
  read(id: string, consistency: Consistency, valueBytesMax?: number): Promise<Found | undefined>;
  /** A read that moves no value and does not count as a use. */
  head(id: string, consistency: Consistency): Promise<Found | undefined>;
  /** Gives the version. `ttlMs` is 0 for no expiry. The caller leaves `value` unchanged until the promise settles. */
  write(
    id: string,
    value: Uint8Array,
    ttlMs: number,
    consistency: Consistency,
    tags?: readonly string[],
  ): Promise<number>;
  delete(id: string, consistency: Consistency): Promise<number>;
  /** Runs one of the operations in `atomic/updates.ts`, in one order with every other update and write of the key. */
  update<Result>(id: string, update: Update<Result>): Promise<Result>;
}

/** Counts since the node's start. */
export interface CoreCounts {
  /** Key-value writes, deletes and atomic updates, by key. */
  writes: { attempted: number; acknowledged: number };
  quorumFailures: { reads: number; writes: number };
  /** Values and deletions that this node copied because a read found it behind. */
  readRepairs: number;
  /** Reads that found it behind on a key whose repair was waiting already. */
  readRepairsCoalesced: number;
  /** Background repair: digest exchanges with a peer, partitions that differed, and entries fetched. */
  repair: { rounds: number; partitions: number; copied: number };
  /** Partitions fetched as a new owner, and the entries looked at in them. */
  catchUp: { partitions: number; entries: number };
  pings: { answered: number; failed: number };
  /** Members that this node saw leave the view: drained, dead or restarted. */
  membersRemoved: number;
}

/** A node without its listeners: what the simulator runs, and what production builds on. */
export interface Core extends ReplicaHost {
  readonly values: ReplicatedValues;
  /** Deletes every value that a mark of this name (see `purge/marks.ts`) covers. Rejects with `UnavailableError`. */
  purge(markName: string): Promise<void>;
  /** Whether a live record in this node's store is no value to list: it is purged, or stands for a refill lease. */
  isHidden(id: string, version: number, meta: Uint8Array | undefined): boolean;
  start(): void;
  progress(): NodeProgress;
  counts(): CoreCounts;
  /** True from the first call of `drain` on. */
  readonly draining: boolean;
  /** Hands this node's share over and leaves the view. 'stranded' means that no node is left to take it. */
  drain(): Promise<'left' | 'stranded'>;
  stop(): void;
}
