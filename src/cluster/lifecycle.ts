import type { Runtime } from '../base/runtime.js';
import { isInView, type Status } from './membership/status.js';
import type { Membership } from './membership.js';
import type { Placement } from './placement.js';
import { SEAL_WAIT_MS, SUSPECT_MS } from './timing.js';
import type { Member } from './types.js';
import { indexIn, majority } from './view.js';

export interface NodeProgress {
  phase: 'forming' | 'joining' | 'ready' | 'no-majority' | 'draining' | 'drained';
  /** Partitions that are on their way to this node, and that it has yet to hand over. */
  partitionsToFetch: number;
  partitionsToHandOver: number;
  formation: string | undefined;
  view: number;
}

/** 'stranded': no node is left to take its partitions. 'sealed': all nodes are stopping, and each saves its own. */
export type DrainResult = 'left' | 'stranded' | 'sealed';

/** Where a node stands between its start and its leaving: what `/ready` and a drain report. */
export class Lifecycle {
  /** Stays true while the node takes on more partitions later, since it serves all the while. */
  private hasHeldItsShare = false;
  private sealByMs = -Infinity;
  private drained: { promise: Promise<DrainResult>; resolve: (result: DrainResult) => void } | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly membership: Membership,
  ) {}

  viewChanged(): void {
    const { placement, isMember } = this.membership;
    this.hasHeldItsShare = isMember && (this.hasHeldItsShare || placement?.incoming() === 0);
  }

  drain(isSaving: boolean): Promise<DrainResult> {
    if (!this.drained) {
      let resolve: (result: DrainResult) => void = () => {};
      const promise = new Promise<DrainResult>((settle) => {
        resolve = settle;
      });
      this.drained = { promise, resolve };
    }
    if (isSaving) this.sealByMs = this.runtime.nowMs() + 2 * SEAL_WAIT_MS;
    this.membership.leave(isSaving);
    return this.drained.promise;
  }

  review(): void {
    const result = this.drained && this.drainResult();
    if (!result) return;
    this.drained?.resolve(result);
    // A stranded node goes on leaving, in case another turns up, so the next caller gets a fresh answer.
    if (result === 'stranded') this.drained = undefined;
  }

  phase(): NodeProgress['phase'] {
    const { self, placement, connected, lease } = this.membership;
    if (self.leaving) return this.drainResult() === 'left' ? 'drained' : 'draining';
    if (!placement) return 'forming';
    if (!connected) return 'no-majority';
    if (!this.hasHeldItsShare) return 'joining';
    return lease.isHeld(this.runtime.nowMs()) ? 'ready' : 'no-majority';
  }

  get isStranded(): boolean {
    return this.membership.self.leaving && this.drainResult() === 'stranded';
  }

  /** All partitions change hands in one view, so until then this goes by how far the others are with fetching. */
  partitionsToHandOver(): number {
    const { self, placement } = this.membership;
    if (!placement || placement.selfIndex < 0) return 0;
    const { view, shares, selfIndex } = placement;
    // The view learns of a drain a moment after it begins.
    if (self.leaving && (!view.members[selfIndex].leaving || this.isStranded)) return shares[selfIndex];
    const outgoing = self.leaving ? shares[selfIndex] : placement.outgoing();
    return outgoing === 0 ? 0 : Math.max(1, Math.ceil(outgoing * this.unfetchedShare(placement)));
  }

  private unfetchedShare(placement: Placement): number {
    const { view, selfIndex } = placement;
    let [all, left] = [0, 0];
    for (const [index, count] of placement.fetches().entries()) {
      if (index === selfIndex) continue;
      const status = this.membership.contacts.at(view.members[index].address)?.status;
      all += count;
      if (!isInView(status, view)) left += count;
      else if (status.caughtUpIn !== view.number) left += status.toFetch ?? count;
    }
    return all === 0 ? 1 : left / all;
  }

  /**
   * A and B were drained, and are leaving. C gets SIGTERM, and sees no node that could take its partitions. But A and B
   * may be about to get theirs, which would seal the cluster, so C waits a moment before it calls itself stranded.
   */
  private isSealComing(members: readonly Member[]): boolean {
    const { self, contacts } = this.membership;
    const hasFolder = ({ address }: Member) => address === self.address || contacts.at(address)?.status?.claim;
    return this.runtime.nowMs() < this.sealByMs && members.every(hasFolder);
  }

  private drainResult(): DrainResult | undefined {
    const { placement, isMember, sealed, cutOffMs } = this.membership;
    if (!placement) return 'left';
    const { view, voters } = placement;
    if (sealed) {
      // A member that never hears of the seal saves nothing.
      const isBehind = (peer: Status): boolean => indexIn(view.members, peer.member) >= 0 && !isInView(peer, view);
      return cutOffMs > SUSPECT_MS || !this.membership.peers().some(isBehind) ? 'sealed' : undefined;
    }
    if (isMember) {
      const isHopeless = view.members.every((member) => member.leaving) && !this.isSealComing(view.members);
      return cutOffMs > SUSPECT_MS || isHopeless ? 'stranded' : undefined;
    }
    // If this node alone knew of the view that lets it go, the others would wait for its vote for ever.
    const informed = this.membership
      .peers()
      .filter(
        (peer) => peer.formation === view.formation && peer.view >= view.number && indexIn(voters, peer.member) >= 0,
      );
    return informed.length >= majority(voters.length) || cutOffMs > SUSPECT_MS ? 'left' : undefined;
  }
}
