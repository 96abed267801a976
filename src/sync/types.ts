import type { Member, Topology } from '../cluster/types.js';
import type { VersionClock } from '../cluster/versions.js';
import type { Store } from '../store/types.js';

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

/** What a service needs of its node to keep data in the cluster. */
export interface ReplicaHost {
  readonly store: Store;
  readonly topology: Topology;
  readonly versions: VersionClock;
  /** Has catch-up and repair look after one more kind of data. Call it before the node starts. */
  replicate(kind: Replicated): void;
}
