import type { Runtime } from '../../base/runtime.js';
import type { Membership } from '../../cluster/membership.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import type { Member } from '../../cluster/types.js';
import type { VersionClock } from '../../cluster/versions.js';
import type { Update } from '../atomic/updates.js';
import type { Consistency } from '../types.js';
import type { Outbox } from './outbox.js';
import type { Replica } from './replica.js';

/** What an attempt needs of its node. */
export interface Context {
  readonly runtime: Runtime;
  readonly membership: Membership;
  readonly replica: Replica;
  readonly versions: VersionClock;
  outbox(placement: Placement, member: Member): Outbox;
  /** Begins another attempt after a pause, or fails the request when its time is up. */
  tryLater(request: Request, cause: string): void;
  tryNow(request: Request): void;
  update<Result>(id: string, update: Update<Result>, isRepeatable: boolean): Promise<Result>;
}

/** A read or a write, which may take several attempts. Each attempt lives in one view. */
export interface Request {
  readonly id: string;
  readonly consistency: Consistency;
  readonly startedAtMs: number;
  attempts: number;
  /** `reachable` is a set of places in the route, as all masks are. */
  attempt(placement: Placement, route: RankedRoute, reachable: number, nowMs: number): void;
  reject(error: Error): void;
}

function countBits(mask: number): number {
  let count = 0;
  for (let rest = mask; rest !== 0; rest &= rest - 1) count++;
  return count;
}

/** A moving partition needs a majority on both sides, so that no two views can serve without a member in common. */
export function isEnough(route: RankedRoute, mask: number, consistency: Consistency): boolean {
  if (consistency === 'one') return mask !== 0;
  if (consistency === 'all' && (mask & route.ownerMask) !== route.ownerMask) return false;
  return (
    countBits(mask & route.ownerMask) >= route.ownersNeeded && countBits(mask & route.targetMask) >= route.targetsNeeded
  );
}
