import type { MembershipOptions } from './membership/types.js';
import type { Membership } from './membership.js';
import { buildRoute } from './placement.js';
import { createRing } from './ring.js';
import type { Member, MemberReport, MemberState, Route, Topology } from './types.js';

/** The membership as the layers above see it. */
export class ClusterTopology implements Topology {
  private provisional: { key: string; route: (partition: number) => Route } | undefined;

  constructor(
    private readonly membership: Membership,
    private readonly options: MembershipOptions,
  ) {}

  get self(): Member {
    return this.membership.self;
  }

  get replication(): number {
    return this.membership.placement?.view.replication ?? this.options.replication;
  }

  isReachable(member: Member): boolean {
    return this.membership.isReachable(member);
  }

  silentMs(member: Member): number {
    return this.membership.contacts.silentMs(member);
  }

  route(partition: number): Route {
    return this.membership.placement?.routes[partition] ?? this.provisionalRoute(partition);
  }

  members(): MemberReport[] {
    const { placement, self } = this.membership;
    const joining = (member: Member): MemberReport => ({ ...member, state: 'joining', partitions: 0 });
    if (!placement) return this.acquaintances().map(joining);
    const reports = placement.view.members.map((member, index) => {
      const partitions = placement.shares[index];
      return { ...member, state: this.stateOf(member, partitions), partitions };
    });
    if (placement.selfIndex >= 0 || self.leaving) return reports;
    return [...reports.filter(({ address }) => address !== self.address), joining(self)];
  }

  private stateOf(member: Member, partitions: number): MemberState {
    if (!this.isReachable(member)) {
      return this.membership.contacts.silentMs(member) >= this.options.deadAfterMs ? 'dead' : 'suspect';
    }
    if (member.leaving || (member.incarnation === this.self.incarnation && this.self.leaving)) return 'draining';
    return partitions > 0 ? 'alive' : 'joining';
  }

  private acquaintances(): Member[] {
    return [this.self, ...this.membership.peers().map((status) => status.member)];
  }

  /** Artifacts need no agreement, so they are placed even before there is a view. */
  private provisionalRoute(partition: number): Route {
    const members = this.acquaintances();
    const key = members.map(({ incarnation }) => incarnation).join();
    if (this.provisional?.key !== key) {
      const ownersOf = createRing(members, this.options.replication, this.options.shape);
      const route = (at: number): Route => {
        const owners = ownersOf(at).map((member) => members.indexOf(member));
        return buildRoute(members, owners, owners, 0);
      };
      this.provisional = { key, route };
    }
    return this.provisional.route(partition);
  }
}
