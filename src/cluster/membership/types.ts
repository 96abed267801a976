import type { Log } from '../../base/log.js';
import type { Runtime } from '../../base/runtime.js';
import type { Network } from '../network.js';
import type { Placement } from '../placement.js';
import type { Shape } from '../ring.js';
import type { Member } from '../types.js';
import type { VersionClock } from '../versions.js';
import type { Past } from './restore.js';

export interface MembershipOptions {
  runtime: Runtime;
  network: Network;
  log: Log;
  node: Pick<Member, 'id' | 'address' | 'zone'>;
  /** The number of copies. A running cluster changes to it once all members name the same. */
  replication: number;
  /** For how long a member may be silent before it is replaced. Shorter moves data for every restart or pause. */
  deadAfterMs: number;
  shape: Shape;
  seeds: () => Promise<string[]>;
}

/** What the membership tells the rest of its node, and asks of it. */
export interface MembershipHost {
  /** Called before any request is served in the new view. `previous` is undefined if this node starts afresh. */
  viewChanged(next: Placement | undefined, previous: Placement | undefined): void;
  /** After each look at the cluster. */
  reviewed(): void;
  /** When this node last accepted a write. */
  lastWriteAtMs(): number;
  /** See `Status.needsAll`. */
  needsAll(): boolean;
  partitionsToFetch(): number;
  readonly versions: VersionClock;
  /** Undefined on a node with no snapshot folder. */
  past(): Past | undefined;
  /** This node is asked to accept a next view. Gives how long that must wait, after which it is called again. */
  prepareToVote(): number;
}
