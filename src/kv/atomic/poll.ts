import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { isQuorum, tally } from '../../cluster/tally.js';
import { INLINE_VALUE_BYTES } from '../limits.js';
import type { Context } from '../quorum/attempt.js';
import type { BatchReply } from '../quorum/messages.js';
import type { Asker, Outbox } from '../quorum/outbox.js';
import type { Motion, Vote } from './messages.js';

/** After a refusal, the remaining owners get this long to make a majority: one of them may be paused. */
const SETBACK_PATIENCE_MS = 30;
/** As long as a read waits for the owner that could turn a miss into a hit. */
const DOUBT_PATIENCE_MS = 150;

/** One try at a round, with one ballot in one view. */
export interface RoundAttempt {
  readonly node: Context;
  readonly id: string;
  readonly placement: Placement;
  readonly route: RankedRoute;
  readonly reachable: number;
  readonly ballot: number;
}

/** Puts a motion to the reachable members of a route, and ends with whether a majority is for it. */
export abstract class Poll implements Asker {
  /** The places that have voted for it, and those that have yet to vote. Both go on changing after the end. */
  ayes = 0;
  open: number;
  protected hasEnded = false;
  private cancelWait: (() => void) | undefined;

  constructor(protected readonly attempt: RoundAttempt) {
    this.open = attempt.reachable;
  }

  protected abstract isAye(place: number, vote: Vote): boolean;
  protected abstract onEnd(isWon: boolean): void;
  protected onVoted(_place: number): void {}

  /** While it is true, a majority waits a little for the rest. */
  protected isInDoubt(): boolean {
    return false;
  }

  protected hasSupport(): boolean {
    return this.ayes !== 0;
  }

  /** Whether the owners that refused will probably agree to another attempt. */
  protected abstract isWorthRetrying(): boolean;

  protected askOthers(motionFor: (place: number) => Motion, among = -1): void {
    const { node, placement, route, reachable } = this.attempt;
    for (let place = 0; place < route.members.length; place++) {
      if (place === route.selfAt || !(reachable & among & (1 << place))) continue;
      node.outbox(placement, route.members[place]).motion(motionFor(place), this, place);
    }
  }

  /** The poll may end before this returns. */
  protected askSelf(motion: Motion): void {
    const { node, placement, route } = this.attempt;
    if (route.selfAt < 0) return;
    const nowMs = node.runtime.nowMs();
    const counts = node.membership.placement === placement && node.membership.lease.isHeld(nowMs);
    this.count(route.selfAt, node.replica.acceptor.vote(motion, counts, true, INLINE_VALUE_BYTES, nowMs));
  }

  onReply(place: number, { votes }: NonNullable<BatchReply>, first: number): void {
    // A peer may have gone back to protocol 1 since the batch was filled.
    this.count(place, votes ? votes[first] : null);
  }

  onFailure(place: number): void {
    this.count(place, null);
  }

  protected count(place: number, vote: Vote): void {
    const { route, reachable } = this.attempt;
    this.open &= ~(1 << place);
    if (this.isAye(place, vote)) this.ayes |= 1 << place;
    this.onVoted(place);
    if (this.hasEnded) return;
    const { ayes, open } = this;
    const result = tally(route, ayes, ayes | open);
    if (open === 0 || result === 'lost') this.end();
    else if (result === 'pending') {
      if ((ayes | open) !== reachable && this.hasSupport()) this.onSetback();
    } else if (this.isInDoubt()) this.waitAtMost(DOUBT_PATIENCE_MS);
    else this.end();
  }

  /** Two proposers that each waited for a paused owner would hold the key against each other all the while. */
  private onSetback(): void {
    const nowMs = this.attempt.node.runtime.nowMs();
    if (this.isWorthRetrying() && this.silentOwners().every(({ slowUntilMs }) => slowUntilMs > nowMs)) this.end();
    else this.waitAtMost(SETBACK_PATIENCE_MS);
  }

  private silentOwners(): Outbox[] {
    const { node, placement, route } = this.attempt;
    return route.members
      .filter((_, place) => place !== route.selfAt && this.open & (1 << place))
      .map((member) => node.outbox(placement, member));
  }

  private waitAtMost(patienceMs: number): void {
    const { runtime } = this.attempt.node;
    this.cancelWait?.();
    this.cancelWait = runtime.after(patienceMs, () => runtime.soon(() => this.hasEnded || this.stopWaiting()));
  }

  private stopWaiting(): void {
    for (const owner of this.silentOwners()) owner.shun();
    this.end();
  }

  private end(): void {
    this.hasEnded = true;
    this.cancelWait?.();
    this.onEnd(isQuorum(this.attempt.route, this.ayes));
  }
}
