// When a cluster begins, and when a node gives one up. Giving up looks like a crash to the others, so it is always
// safe within a formation; these rules only decide how rarely two formations serve side by side.

import type { Member } from '../types.js';
import { byId, indexIn, majority, type View } from '../view.js';
import { applicants } from './planner.js';
import { precedenceOf } from './restore.js';
import type { Status } from './status.js';

export interface SeedCount {
  /** Both count this node, whether or not the seeds name it. */
  answering: number;
  total: number;
}

export function hasSeedMajority({ answering, total }: SeedCount): boolean {
  return answering >= majority(total);
}

/** The members of the first view, if it falls to this node to make it. */
export function foundersWith(self: Status, peers: Status[]): Status[] | undefined {
  if (!self.mayFound || self.cooling || peers.some((peer) => peer.role === 'member' || peer.cooling)) return undefined;
  const fresh = peers.filter((peer) => peer.role === 'fresh' && !peer.member.leaving);
  const all = [self, ...fresh];
  const comesFirst = (peer: Status): boolean =>
    (precedenceOf(self, all) - precedenceOf(peer, all) ||
      byId(peer.member, self.member) ||
      peer.member.incarnation - self.member.incarnation) < 0;
  if (fresh.some((peer) => peer.mayFound && comesFirst(peer))) return undefined;
  return all.filter((status, index) => all.findIndex(({ member }) => member.id === status.member.id) === index);
}

/** Of two formations that meet, a working one beats a stuck one, then the larger wins. */
export function outranks(a: Status, b: Status): boolean {
  // Without a lease, `a` may have just woken from a long pause, and speak for a formation that is gone.
  if (!a.leased && !b.stuck) return false;
  if (a.stuck !== b.stuck) return b.stuck;
  return a.memberCount === b.memberCount ? a.formation < b.formation : a.memberCount > b.memberCount;
}

/** Why this member should give its formation up and help to start another, if it should. */
export function reasonToDissolve(
  view: View,
  voters: readonly Member[],
  self: Status,
  peers: Status[],
  seeds: SeedCount,
): string | undefined {
  if (self.connected) return undefined;
  // A was cut off while B and C sealed the cluster and restarted. They never join A's old formation, and found no new
  // one while A answers as its member. So A must give way.
  if (peers.some(({ claim }) => claim?.holdsValues && claim.formation === view.formation)) {
    return 'the cluster was sealed without this node';
  }
  const waiting = applicants({ view, statuses: peers }).map((status) => status.member);
  const needed = majority(voters.length);
  const restarted = voters.filter((voter) => waiting.some(({ address }) => address === voter.address));
  if (voters.length - restarted.length < needed) return 'most members have restarted';
  if (!self.stuck || waiting.length === 0) return undefined;

  const answering = [self, ...peers].filter((status) => indexIn(voters, status.member) >= 0).length;
  const successors = waiting.filter(({ id, address }) =>
    voters.some((old) => old.id === id || old.address === address),
  );
  // A node with a new id and address counts for a missing member only if most seeds answer, as when DNS lists it.
  const standIns = seeds.total > 1 && hasSeedMajority(seeds) ? waiting : successors;
  return answering + standIns.length >= needed ? 'most members are gone, and enough new nodes are waiting' : undefined;
}
