import type { IdList } from '../base/id-list.js';
import type { DrainResult, NodeProgress } from '../cluster/lifecycle.js';
import type { Membership } from '../cluster/membership.js';
import type { Consistency } from '../cluster/tally.js';
import type { ValueSpan } from '../store/types.js';
import type { ReplicaHost } from '../sync/types.js';
import type { Update } from './atomic/updates.js';
import type { ClientMessage, Link } from './near/messages.js';
import type { Keyspace } from './rules.js';

export type { Consistency };

/** A live entry. One object serves all hits, so a sink must copy what it keeps. */
export interface Hit extends ValueSpan {
  /** Grows with each write of the key, and stays when only its deadline changes. */
  version: number;
  origin: string;
  /** Time left; 0 for an entry that does not expire. */
  ttlMs: number;
  size: number;
  meta: Uint8Array | undefined;
  /** Primary first. */
  ownerIds: readonly string[];
}

/** What a repair's read that found nothing learned on the way. */
export interface Miss {
  highestBound: number;
  heardEveryOwner: boolean;
  /** One owner holds a value, and another that might have vouched for it was asked and did not answer. */
  isInDoubt: boolean;
}

/** Gets one result for each key, by its index, in any order and perhaps before the call returns. Then `done`. */
export interface Sink {
  fail(index: number, error: Error): void;
  done(): void;
}

export interface ReadSink extends Sink {
  /** Asked before a value is fetched or copied. If false, the hit comes without `bytes`. */
  wants(index: number, hit: Hit): boolean;
  hit(index: number, hit: Hit): void;
  miss(index: number, learned: Miss | undefined): void;
}

export interface WriteSink extends Sink {
  written(index: number, version: number, ownerIds: readonly string[]): void;
}

/**
 * | Mode    | Moves the value | Is a use | Counts as a hit or miss | For                                        |
 * | ------- | --------------- | -------- | ----------------------- | ------------------------------------------ |
 * | `get`   | yes             | yes      | yes                     | A client's read                            |
 * | `again` | yes             | yes      | no                      | A read that was counted already            |
 * | `peek`  | yes             | no       | no                      | A look that must not keep the entry        |
 * | `head`  | no              | no       | no                      | The version, size and metadata             |
 * | `copy`  | yes             | no       | no                      | Repair                                     |
 * | `check` | no              | no       | no                      | Repair of a value that this node may hold  |
 *
 * Repair gets records as they are stored, refill leases too, and would rather wait for a slow owner than miss.
 */
export type ReadMode = 'get' | 'again' | 'peek' | 'head' | 'copy' | 'check';

/** The caller leaves it unchanged until the sink is done. */
export interface Content {
  /** Null deletes. */
  value: Uint8Array | null;
  /** 0 for no expiry. */
  ttlMs: number;
  tags: readonly string[];
}

/** A hit that may be kept. */
export interface Found extends Omit<Hit, keyof ValueSpan> {
  value: Uint8Array | undefined;
}

/**
 * Replicated values by id. Calls made in one turn share one message per peer. A key fails with `UnavailableError`.
 * `indexes` picks the ids to act on, and for a write picks none twice.
 */
export interface ReplicatedValues {
  readonly traffic?: TrafficObserver | undefined;
  readMany(ids: IdList, indexes: Indexes, mode: ReadMode, consistency: Consistency, sink: ReadSink): void;
  writeMany(
    ids: IdList,
    indexes: Indexes,
    contents: readonly Content[],
    consistency: Consistency,
    sink: WriteSink,
  ): void;
  head(id: string, consistency: Consistency): Promise<Found | undefined>;
  /** Runs one of the operations in `atomic/updates.ts`, in one order with every other update and write of the key. */
  update<Result>(id: string, update: Update<Result>, consistency?: Consistency): Promise<Result>;
}

export type Indexes = readonly number[];

/** Hears of the keys that clients ask this node for, once each, wherever they are then served from. */
export interface TrafficObserver {
  /** All of `ids` belong to one tenant. */
  of(ids: IdList): TenantTraffic;
  updated(id: string): void;
}

export interface TenantTraffic {
  read(ids: IdList, index: number, isHit: boolean): void;
  wrote(ids: IdList, indexes: Indexes): void;
}

/** A node's side of one near client's connection. */
export interface NearConnection {
  receive(message: ClientMessage): void;
  /** Also for a connection that has broken. Safe to repeat. */
  close(reason: string): void;
}

export interface NearService {
  /** False from `endAll` on, and then `open` throws. */
  readonly isOpen: boolean;
  open(keyspace: Keyspace, link: Link): NearConnection;
  /** Resolves once no client serves anything that this node has vouched for so far. */
  recallAll(): Promise<void>;
  /** Closes every connection, and takes no more. */
  endAll(): void;
}

/** What a change needs of the near clients. See `near/clients.ts`. */
export interface NearWaits {
  readonly isSettled: boolean;
  changed(id: string): void;
  purged(markName: string): void;
  doubtAll(): void;
  settled(ids?: readonly string[]): Promise<void> | undefined;
  whenSettled<Reply>(reply: Reply, ids?: () => readonly string[]): Reply | Promise<Reply>;
}

export interface NearCounts {
  /** As of now: connections, pairs of a client and a key, and what those take of the store's budget. */
  clients: number;
  keys: number;
  bytes: number;
  /** Times that changes waited for clients to drop keys. */
  waits: number;
  /** Notices that were not confirmed before the client's grant ran out. */
  timeouts: number;
  /** Times that a client was refused grants for a while, because it kept changes waiting. */
  bars: number;
}

/** Counts since the node's start. */
export interface CoreCounts {
  /** Keys that clients have read. */
  lookups: { hits: number; misses: number };
  /** The same keys, by whether one owner's copy was enough. */
  reads: { local: number; quorum: number };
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
  near: NearCounts;
}

/** A node without its listeners: what the simulator runs, and what production builds on. */
export interface Core extends ReplicaHost {
  /** For those who watch it. */
  readonly membership: Membership;
  readonly values: ReplicatedValues;
  readonly near: NearService;
  /** Deletes every value that a mark of this name (see `purge/marks.ts`) covers. Rejects with `UnavailableError`. */
  purge(markName: string, consistency?: Consistency): Promise<void>;
  /** Whether a live record in this node's store is no value to list: it is purged, or stands for a refill lease. */
  isHidden(id: string, version: number, meta: Uint8Array | undefined): boolean;
  /** Changes with each purge that this node learns of. 0 while it remembers none. */
  purgeSequence(): number;
  /** There is one observer at most. */
  observeTraffic(observer: TrafficObserver | undefined): void;
  start(): void;
  progress(): NodeProgress;
  counts(): CoreCounts;
  /** True from the first call of `drain` on. */
  readonly draining: boolean;
  /** It is draining, and no node can take its share now. */
  readonly isStranded: boolean;
  /** Hands this node's share over and leaves the view. `isStopping` says that `save` and the process's end follow. */
  drain(isStopping?: boolean): Promise<DrainResult>;
  /** Writes the snapshot, if this node keeps one. Never rejects. */
  save(): Promise<void>;
  stop(): void;
}
