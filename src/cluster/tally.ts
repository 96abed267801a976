import type { Member, Route } from './types.js';

export type Consistency = 'one' | 'quorum' | 'all';

function countBits(mask: number): number {
  let count = 0;
  for (let rest = mask; rest !== 0; rest &= rest - 1) count++;
  return count;
}

/**
 * Whether these members of a route are enough. `mask` has bit i set for `route.members[i]`. A moving partition needs
 * a majority on both sides, so that no two views can serve without a member in common.
 */
export function isQuorum(route: Route, mask: number, consistency: Consistency = 'quorum'): boolean {
  if (consistency === 'one') return mask !== 0;
  if (consistency === 'all' && (mask & route.ownerMask) !== route.ownerMask) return false;
  return (
    countBits(mask & route.ownerMask) >= route.ownersNeeded && countBits(mask & route.targetMask) >= route.targetsNeeded
  );
}

/** `isQuorum` for the members of the route that pass a test. */
export function hasQuorum(route: Route, counts: (member: Member) => boolean, consistency?: Consistency): boolean {
  const mask = route.members.reduce((bits, member, place) => (counts(member) ? bits | (1 << place) : bits), 0);
  return isQuorum(route, mask, consistency);
}

/** `granted` have said yes. `candidates` are those and the members that still may. */
export function tally(
  route: Route,
  granted: number,
  candidates: number,
  consistency: Consistency = 'quorum',
): 'won' | 'lost' | 'pending' {
  if (isQuorum(route, granted, consistency)) return 'won';
  return isQuorum(route, candidates, consistency) ? 'pending' : 'lost';
}
