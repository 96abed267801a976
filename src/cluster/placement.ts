import type { Member, Route } from './types.js';
import { fetchersOf, GONE, indexIn, majority, type View, votersOf } from './view.js';

export interface RankedRoute extends Route {
  /** Indexes into `members` in the order to ask them: this node, then those after it, which keeps batches full. */
  preference: readonly number[];
  /** This node's index in `members`, or -1. */
  selfAt: number;
  /** It has all its owners, and is not moving. */
  isAtRest: boolean;
}

export function buildRoute(all: readonly Member[], owners: number[], target: number[], selfIndex: number): RankedRoute {
  const present = owners.filter((index) => index !== GONE);
  const indexes = [...new Set([...present, ...target])];
  const maskOf = (set: number[]): number => set.reduce((mask, index) => mask | (1 << indexes.indexOf(index)), 0);
  const distance = (place: number): number => (indexes[place] - selfIndex + all.length) % all.length;
  return {
    members: indexes.map((index) => all[index]),
    ownerMask: maskOf(present),
    ownersNeeded: majority(owners.length),
    targetMask: maskOf(target),
    targetsNeeded: majority(target.length),
    ownerIds: (present.length === owners.length ? owners : target).map((index) => all[index].id),
    preference: indexes.map((_, place) => place).sort((a, b) => distance(a) - distance(b)),
    isAtRest: present.length === owners.length && maskOf(present) === maskOf(target),
    selfAt: indexes.indexOf(selfIndex),
  };
}

/** A view as one node uses it: a request costs a table look-up. */
export class Placement {
  /** -1 if this node is not a member. */
  readonly selfIndex: number;
  readonly voters: Member[];
  readonly routes: RankedRoute[];
  /** By member, the partitions that it owns. */
  readonly shares: number[];
  private fetchCounts: number[] | undefined;

  constructor(
    readonly view: View,
    self: Member,
  ) {
    this.selfIndex = indexIn(view.members, self);
    this.voters = votersOf(view);
    this.shares = view.members.map(() => 0);
    const shared = new Map<string, RankedRoute>();
    this.routes = view.owners.map((owners, partition) => {
      for (const owner of owners) if (owner !== GONE) this.shares[owner]++;
      const pattern = `${owners}/${view.targets[partition]}`;
      const route = shared.get(pattern) ?? buildRoute(view.members, owners, view.targets[partition], this.selfIndex);
      shared.set(pattern, route);
      return route;
    });
  }

  /** How many owners besides this node make a majority with it. */
  otherOwnersNeeded(partition: number): number {
    const { ownersNeeded, ownerMask, selfAt } = this.routes[partition];
    return selfAt >= 0 && ownerMask & (1 << selfAt) ? ownersNeeded - 1 : ownersNeeded;
  }

  /** By member, the partitions that it must fetch in this view. */
  fetches(): readonly number[] {
    if (this.fetchCounts) return this.fetchCounts;
    const { view } = this;
    const counts = view.members.map(() => 0);
    for (const partition of view.owners.keys()) for (const index of fetchersOf(view, partition)) counts[index]++;
    this.fetchCounts = counts;
    return counts;
  }

  /** Partitions that this node will own and does not yet. */
  incoming(): number {
    return this.routes.filter((route) => route.selfAt >= 0 && !(route.ownerMask & (1 << route.selfAt))).length;
  }

  /** Partitions that this node owns and will not. */
  outgoing(): number {
    return this.routes.filter((route) => route.selfAt >= 0 && !(route.targetMask & (1 << route.selfAt))).length;
  }
}
