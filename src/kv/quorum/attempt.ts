import type { IdList } from '../../base/id-list.js';
import type { Runtime } from '../../base/runtime.js';
import type { Membership } from '../../cluster/membership.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import type { Member } from '../../cluster/types.js';
import type { VersionClock } from '../../cluster/versions.js';
import type { Update } from '../atomic/updates.js';
import type { Acknowledger } from '../local/acknowledger.js';
import type { Consistency, CoreCounts, Indexes } from '../types.js';
import type { Outbox } from './outbox.js';
import type { Replica } from './replica.js';

/** What an attempt needs of its node. */
export interface Context extends Pick<CoreCounts, 'lookups' | 'reads' | 'writes' | 'quorumFailures'> {
  readonly runtime: Runtime;
  readonly membership: Membership;
  readonly replica: Replica;
  readonly versions: VersionClock;
  readonly acknowledger: Acknowledger;
  outbox(placement: Placement, member: Member): Outbox;
  /** Begins another attempt after a pause, or fails the keys when their time is up. */
  tryLater(group: Group, cause: string): void;
  tryNow(group: Group): void;
  /** Runs a round, and counts nothing. */
  propose<Result>(id: string, update: Update<Result>, consistency: Consistency): Promise<Result>;
  lacksAnOwnerOf(id: string): boolean;
}

/** An attempt of a write that has not acknowledged all its keys. */
export interface PastAttempt {
  readonly version: number;
  readonly placement: Placement;
  /** False only if every owner has refused the key. */
  mayHaveStored(index: number): boolean;
}

const NO_TRIES: readonly PastAttempt[] = [];

/** A read, a write or a round. Its keys are known by their indexes. */
export interface Request {
  readonly ids: IdList;
  readonly consistency: Consistency;
  readonly startedAtMs: number;
  /** The bytes that go to each owner of the key. */
  bytesOf(index: number): number;
  /** The keys of the group share the route. `reachable` is a set of places in the route, as all masks are. */
  attempt(group: Group, placement: Placement, route: RankedRoute, reachable: number, nowMs: number): void;
  fail(indexes: Indexes, error: Error): void;
}

/** Keys of one request that have been through the same attempts. Each attempt lives in one view. */
export class Group {
  attempts = 0;
  /** For a write, its attempts so far. */
  tries = NO_TRIES;
  /** For a write or round, the formation in which a majority has told it their bounds and marks. */
  informedIn = '';

  constructor(
    readonly request: Request,
    readonly indexes: Indexes,
  ) {}

  /** The same past, for some of the keys. */
  narrowedTo(indexes: Indexes): Group {
    const group = new Group(this.request, indexes);
    group.attempts = this.attempts;
    group.tries = this.tries;
    group.informedIn = this.informedIn;
    return group;
  }
}

export const ONLY_KEY: Indexes = [0];
