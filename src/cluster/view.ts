// A view is all that the members agree on. Each partition has owners, and a target that the ring gives.
// While the two differ the partition is moving: every request needs a majority of both, reads trust only the owners,
// and the target's newcomers copy. A later view makes the target the owners. Because the owners stay in charge until
// then, a move can be redirected or given up at any time.

import { createRing, type Shape } from './ring.js';
import { leaseMsFor } from './timing.js';
import type { Member } from './types.js';

/** Stands among the owners for a member that was removed. It never answers, but still counts in the majority. */
export const GONE = -1;

export interface View {
  formation: string;
  number: number;
  replication: number;
  /** Sorted by id. */
  members: Member[];
  /** By partition, as indexes into `members`. */
  owners: number[][];
  targets: number[][];
  /** By partition, the number of the last view in which everyone forgot its values. */
  resetIn: number[];
  /** The number of the last view that removed an owner. */
  removedIn: number;
  /** It never shrinks, so that waiting it out ends the leases of all earlier views too. */
  leaseMs: number;
  /** The sealed formation whose values this one began with. */
  restoredFrom?: string;
}

export function majority(count: number): number {
  return Math.floor(count / 2) + 1;
}

export function byId(a: Member, b: Member): number {
  return a.id < b.id ? -1 : Number(a.id > b.id);
}

export function indexIn(members: readonly Member[], member: Member): number {
  return members.findIndex(({ incarnation }) => incarnation === member.incarnation);
}

/** A sealed view is its formation's last. Nothing is served in it, so that its members can save what they hold. */
export function isSealed(view: View): boolean {
  return view.members.every((member) => member.saving);
}

export function ownsAnything(view: View, index: number): boolean {
  return view.owners.some((owners) => owners.includes(index));
}

/** A second node has no vote until it owns something: if it died while joining, the first could never remove it. */
export function votersOf(view: View): Member[] {
  if (view.members.length !== 2) return view.members;
  const owning = view.members.filter((_, index) => ownsAnything(view, index));
  return owning.length > 0 ? owning : view.members;
}

/** The majority of its owners is gone for good, so nobody can vouch for its values. */
export function isLost(owners: readonly number[]): boolean {
  return owners.filter((owner) => owner !== GONE).length < majority(owners.length);
}

/**
 * The members that must catch up before the partition can move. Usually those are its new owners. If it will have fewer
 * owners, all that stay must: A and B took a write that C missed, and C may be the only one to stay.
 */
export function fetchersOf(view: View, partition: number): number[] {
  const owners = view.owners[partition];
  const target = view.targets[partition];
  return target.length < owners.length ? target : target.filter((index) => !owners.includes(index));
}

export function isAtRest(view: View): boolean {
  return view.owners.every((owners, partition) => {
    const target = view.targets[partition];
    return owners.length === target.length && owners.every((owner, place) => owner === target[place]);
  });
}

function placeOn(members: Member[], replication: number, shape: Shape): number[][] {
  const staying = members.filter((member) => !member.leaving);
  const ownersOf = createRing(staying.length > 0 ? staying : members, replication, shape);
  return Array.from({ length: shape.partitionCount }, (_, partition) =>
    ownersOf(partition).map((member) => members.indexOf(member)),
  );
}

function reindex(table: number[][], from: Member[], to: Member[]): number[][] {
  const moved = from.map((member) => indexIn(to, member));
  return table.map((row) => row.map((index) => moved[index] ?? GONE));
}

export function firstView(formation: string, founders: Member[], replication: number, shape: Shape): View {
  const members = founders.toSorted(byId);
  const owners = placeOn(members, replication, shape);
  const resetIn = owners.map(() => 0);
  return {
    formation,
    number: 1,
    replication,
    members,
    owners,
    targets: owners,
    resetIn,
    removedIn: 0,
    leaseMs: leaseMsFor(members.length),
  };
}

/** A first view in which partitions have the owners that they had in `last`. Those that lack most of them are empty. */
export function withOwnersOf(first: View, last: View): View {
  return withLostReset({
    ...first,
    number: first.number - 1,
    owners: reindex(last.owners, last.members, first.members),
  });
}

export function withMembers(view: View, chosen: Member[], shape: Shape): View {
  const members = chosen.toSorted(byId);
  const number = view.number + 1;
  const removesOwner = view.members.some((member, index) => indexIn(members, member) < 0 && ownsAnything(view, index));
  return {
    ...view,
    number,
    members,
    owners: reindex(view.owners, view.members, members),
    targets: placeOn(members, view.replication, shape),
    removedIn: removesOwner ? number : view.removedIn,
    leaseMs: Math.max(view.leaseMs, leaseMsFor(members.length)),
  };
}

/** Ends every move. Members that were leaving and now own nothing are out. */
export function withMovesDone(view: View): View {
  const members = view.members.filter(
    (member, index) => !member.leaving || view.targets.some((target) => target.includes(index)),
  );
  const owners = reindex(view.targets, view.members, members);
  return { ...view, number: view.number + 1, members, owners, targets: owners };
}

/** Gives each lost partition to its target, empty. */
export function withLostReset(view: View): View {
  const number = view.number + 1;
  return {
    ...view,
    number,
    owners: view.owners.map((owners, partition) => (isLost(owners) ? view.targets[partition] : owners)),
    resetIn: view.resetIn.map((last, partition) => (isLost(view.owners[partition]) ? number : last)),
  };
}
