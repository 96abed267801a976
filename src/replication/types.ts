import type { Member, Topology } from '../cluster/types.js';
import type { Store } from '../store/types.js';
import type { Update } from './atomic/updates.js';

export type Consistency = 'one' | 'quorum' | 'all';

/** Too few owners answered. A write that fails so may still take effect. The message names the cause. */
export class UnavailableError extends Error {}

/** An atomic update that may have taken effect, or may yet. After any other `UnavailableError`, one has not. */
export class OutcomeUnknownError extends UnavailableError {}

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

/** Gives versions: microseconds now, by this node's clock or the fastest that it has heard of. */
export interface VersionClock {
  next(): number;
  observe(version: number): void;
}

export interface RepairResult {
  compared: number;
  copied: number;
  /** Something may be left to do, so the partition is compared again even if neither side changes. */
  failed?: boolean;
}

/** One kind of data, as catch-up and repair see it. They decide when and from whom; this does the copying. */
export interface Replicated {
  /** Names the kind in messages. */
  readonly name: string;
  /** Equal on two nodes that hold the same entries of the partition. */
  digest(partition: number): number;
  /**
   * Fetches what the partition's other owners hold, as this node becomes an owner, and gives the number of entries
   * that it looked at. Rejects if it must be tried again.
   */
  catchUp(partition: number, sources: readonly Member[]): Promise<number>;
  /** Fetches what `source` holds newer, except what this node chose to evict. Never rejects. */
  repair(partition: number, source: Member): Promise<RepairResult>;
  /** Lets go of a partition that this node neither owns nor is about to. Called again and again. Never rejects. */
  release(partition: number): Promise<void>;
}

export interface NodeProgress {
  phase: 'forming' | 'joining' | 'ready' | 'no-majority' | 'draining' | 'drained';
  /** Partitions that are on their way to this node, and that it has yet to hand over. */
  partitionsToFetch: number;
  partitionsToHandOver: number;
  formation: string | undefined;
  view: number;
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
export interface Core {
  readonly store: Store;
  readonly topology: Topology;
  readonly values: ReplicatedValues;
  readonly versions: VersionClock;
  /** Deletes every value that a mark of this name (see `purge/marks.ts`) covers. Rejects with `UnavailableError`. */
  purge(markName: string): Promise<void>;
  /** Whether a live record in this node's store is no value to list: it is purged, or stands for a refill lease. */
  isHidden(id: string, version: number, meta: Uint8Array | undefined): boolean;
  /** Has catch-up and repair look after one more kind of data. Call it before `start`. */
  replicate(kind: Replicated): void;
  start(): void;
  progress(): NodeProgress;
  counts(): CoreCounts;
  /** True from the first call of `drain` on. */
  readonly draining: boolean;
  /** Hands this node's share over and leaves the view. 'stranded' means that no node is left to take it. */
  drain(): Promise<'left' | 'stranded'>;
  stop(): void;
}
