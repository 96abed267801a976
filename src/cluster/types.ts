/** One run of one node. A restarted node keeps its id, and so its place on the ring, but is a new member. */
export interface Member {
  id: string;
  /** Random, and new whenever the node has forgotten what it held. */
  incarnation: number;
  address: string;
  /** Empty for none. */
  zone: string;
  leaving: boolean;
  /** It is leaving because its process is about to end, and it has a folder for a snapshot. */
  saving?: boolean;
}

/** Who holds one partition. */
export interface Route {
  /** Its owners, primary first, then the members that it is moving to. */
  members: readonly Member[];
  /** Bit i is set if `members[i]` is an owner. */
  ownerMask: number;
  /** A majority of the owners, counting those that are gone. */
  ownersNeeded: number;
  /** The same two for the owners that it will have after its move. With no move, they equal those above. */
  targetMask: number;
  targetsNeeded: number;
  ownerIds: readonly string[];
}

export type MemberState = 'alive' | 'joining' | 'draining' | 'suspect' | 'dead';

export interface MemberReport extends Member {
  state: MemberState;
  /** Partitions that it owns. */
  partitions: number;
}

/** What the layers above need to know about the cluster. */
export interface Topology {
  /** This node. Replaced when the node joins anew. */
  readonly self: Member;
  readonly replication: number;
  /** Before this node has a view, it places partitions on the nodes that it can reach, itself included. */
  route(partition: number): Route;
  /** Every member, as this node sees it. Before it has a view, the nodes that it can reach. */
  members(): MemberReport[];
  /** Whether this run of the node has answered lately. True for this node. */
  isReachable(member: Member): boolean;
  /** How long the oldest ping that the member has not answered has been out; 0 if there is none. */
  silentMs(member: Member): number;
}
