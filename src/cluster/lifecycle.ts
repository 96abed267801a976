import type { Runtime } from '../base/runtime.js';
import type { Membership } from './membership.js';
import { SUSPECT_MS } from './timing.js';
import { indexIn, majority } from './view.js';

export interface NodeProgress {
  phase: 'forming' | 'joining' | 'ready' | 'no-majority' | 'draining' | 'drained';
  /** Partitions that are on their way to this node, and that it has yet to hand over. */
  partitionsToFetch: number;
  partitionsToHandOver: number;
  formation: string | undefined;
  view: number;
}

type DrainResult = 'left' | 'stranded';

/** Where a node stands between its start and its leaving: what `/ready` and a drain report. */
export class Lifecycle {
  /** Stays true while the node takes on more partitions later, since it serves all the while. */
  private hasHeldItsShare = false;
  private drained: { promise: Promise<DrainResult>; resolve: (result: DrainResult) => void } | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly membership: Membership,
  ) {}

  viewChanged(): void {
    const { placement, isMember } = this.membership;
    this.hasHeldItsShare = isMember && (this.hasHeldItsShare || placement?.incoming() === 0);
  }

  drain(): Promise<DrainResult> {
    if (!this.drained) {
      let resolve: (result: DrainResult) => void = () => {};
      const promise = new Promise<DrainResult>((settle) => {
        resolve = settle;
      });
      this.drained = { promise, resolve };
      this.membership.leave();
    }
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

  partitionsToHandOver(): number {
    const { self, placement } = this.membership;
    // The view learns of a drain a moment after it begins.
    return (self.leaving ? placement?.shares[placement.selfIndex] : placement?.outgoing()) ?? 0;
  }

  private drainResult(): DrainResult | undefined {
    const { placement, isMember, cutOffMs } = this.membership;
    if (!placement) return 'left';
    const { view, voters } = placement;
    if (isMember) {
      return cutOffMs > SUSPECT_MS || view.members.every((member) => member.leaving) ? 'stranded' : undefined;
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
