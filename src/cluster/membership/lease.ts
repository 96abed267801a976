import type { Member } from '../types.js';
import { indexIn, majority } from '../view.js';

/**
 * A replica counts in quorums only while a majority of the voters has lately confirmed its view. A voter stops
 * confirming when it accepts a next view, so every lease on a view ends within one lease of the choice of the next.
 */
export class Lease {
  private untilMs = -Infinity;
  private leaseMs = 0;
  private voters: readonly Member[] = [];
  private confirmedAtMs: number[] = [];

  isHeld(nowMs: number): boolean {
    return nowMs < this.untilMs;
  }

  /** What is left of the last view's lease carries over, so a change of view causes no gap. */
  beginView(voters: readonly Member[], self: Member, leaseMs: number, nowMs: number): void {
    this.leaseMs = leaseMs;
    this.voters = voters;
    this.confirmedAtMs = voters.map(() => -Infinity);
    // Nobody can choose a view behind the back of the only voter.
    const votesAlone = voters.length === 1 && indexIn(voters, self) === 0;
    this.untilMs = votesAlone ? Infinity : this.untilMs === Infinity ? nowMs : this.untilMs;
  }

  /** `voter` confirmed the view at some moment after `askedAtMs`. */
  confirm(voter: Member, askedAtMs: number): void {
    const index = indexIn(this.voters, voter);
    if (index < 0 || askedAtMs <= this.confirmedAtMs[index]) return;
    this.confirmedAtMs[index] = askedAtMs;
    const newestFirst = this.confirmedAtMs.toSorted((a, b) => (a > b ? -1 : Number(a < b)));
    this.untilMs = Math.max(this.untilMs, newestFirst[majority(this.voters.length) - 1] + this.leaseMs);
  }

  end(): void {
    this.untilMs = -Infinity;
    this.voters = [];
  }
}
