// The two polls of a round.

import type { Pending } from '../local/acknowledger.js';
import { isAgreed } from '../metadata.js';
import { type Basis, basisOf } from './basis.js';
import { type Accept, type Held, isPromise, NO_VERSION, type Prepare, type Propose, type Vote } from './messages.js';
import { Poll, type RoundAttempt } from './poll.js';

export interface Proposing {
  onPrepared(attempt: RoundAttempt, preparing: Preparing, basis: Basis): void;
  onUnprepared(attempt: RoundAttempt, isContended: boolean): void;
}

/** Never 0, which stands for no expiry. */
export const ttlAfter = (ttlMs: number, elapsedMs: number): number => Math.max(ttlMs - elapsedMs, Number.MIN_VALUE);

/** A majority promises, and tells what it holds. */
export class Preparing extends Poll {
  /** By place, from the owners. */
  readonly answers: (Held | undefined)[] = [];
  readonly sentAtMs: number;
  /** Only this node has promised. The others get the prepare and the accept in one `Propose`. */
  isAlone = false;
  /** For the votes that come after the end. */
  onLateVote: ((place: number) => void) | undefined;
  private readonly motion: Prepare;
  private isContended = false;
  private basis: Basis | undefined;

  constructor(
    attempt: RoundAttempt,
    /** The lowest revision that the round may hand out. */
    readonly from: number,
    private readonly round: Proposing,
  ) {
    super(attempt);
    const { node, id, ballot } = attempt;
    this.sentAtMs = node.runtime.nowMs();
    this.motion = { kind: 'prepare', id, ballot, from, proposer: node.membership.self.incarnation };
  }

  send(mayGoAlone: boolean): void {
    const { node, id, route } = this.attempt;
    this.askSelf(this.motion);
    if (this.hasEnded) return;
    const own = mayGoAlone ? this.answers[route.selfAt] : undefined;
    this.isAlone = Boolean(own?.value) && isAgreed(own?.meta);
    if (this.isAlone) this.round.onPrepared(this.attempt, this, basisOf(id, [own as Held], 1, node.replica.marks));
    else this.askTheRest();
  }

  askTheRest(): void {
    this.isAlone = false;
    this.askOthers(() => this.motion);
  }

  protected override onVoted(place: number): void {
    this.onLateVote?.(place);
  }

  protected isAye(place: number, vote: Vote): boolean {
    const { node, route } = this.attempt;
    if (isPromise(vote)) {
      if (route.ownerMask & (1 << place)) this.answers[place] = vote;
      this.basis = undefined;
      return true;
    }
    if (vote !== null) this.isContended = true;
    if (typeof vote === 'number') node.versions.observe(vote);
    return false;
  }

  protected isWorthRetrying(): boolean {
    return this.isContended;
  }

  protected override isInDoubt(): boolean {
    this.basis = this.findBasis();
    return this.basis.isInDoubt;
  }

  protected onEnd(isWon: boolean): void {
    // After a wait, there may be new marks to judge by.
    const basis = isWon && (this.basis && !this.basis.isInDoubt ? this.basis : this.findBasis());
    // Taking the value for a miss would restart a counter that an owner which was merely busy could vouch for.
    if (!basis || (basis.isInDoubt && this.isContended)) this.round.onUnprepared(this.attempt, this.isContended);
    else this.round.onPrepared(this.attempt, this, basis);
  }

  private findBasis(): Basis {
    const { node, id, route } = this.attempt;
    return basisOf(id, this.answers.filter(Boolean) as Held[], route.ownersNeeded, node.replica.marks);
  }
}

/** A majority stores the result, which then passes the step before every acknowledgement. */
export class Accepting extends Poll {
  private readonly sentAtMs: number;
  /** What this node is to accept, once another owner has shown that a majority is prepared. */
  private own: Accept | undefined;
  /** False while every vote has been a clear no. */
  private isAnyUnsure = false;
  private pending: Pending | undefined;
  private lastVote: Promise<void> | undefined;
  private onLastVote: (() => void) | undefined;

  constructor(
    attempt: RoundAttempt,
    /** Let go at the end, so that an owner which is slow to vote keeps no value alive. */
    private onOutcome: ((isAcknowledged: boolean) => void) | undefined,
  ) {
    super(attempt);
    this.sentAtMs = attempt.node.runtime.nowMs();
  }

  get isRefusedByAll(): boolean {
    return this.ayes === 0 && !this.isAnyUnsure && (this.open & ~(1 << this.attempt.route.selfAt)) === 0;
  }

  send(accept: Accept, preparing: Preparing): void {
    const { ayes: promised, isAlone, answers, from } = preparing;
    const { node, route } = this.attempt;
    const isTimed = accept.keepsDeadlineOf !== 0;
    const acceptFor = (place: number): Accept =>
      isTimed && promised & (1 << place) ? { ...accept, wasHeard: true } : accept;
    if (!isAlone) {
      const unheard = accept.keepsDeadlineOf === NO_VERSION ? preparing.open : 0;
      if (unheard !== 0) preparing.onLateVote = (place) => this.askLate(place, accept, preparing.ayes);
      this.askOthers(acceptFor, ~unheard);
      this.askSelf(acceptFor(route.selfAt));
      return;
    }
    const { id, ballot, origin, value, meta, ttlMs, keepsDeadlineOf } = accept;
    const basis = (answers[route.selfAt] as Held).version;
    const proposer = node.membership.self.incarnation;
    this.own = acceptFor(route.selfAt);
    this.askOthers((place): Propose => {
      const judgedUpTo = node.replica.marks.heardFrom(route.members[place].incarnation);
      return {
        kind: 'propose',
        id,
        ballot,
        origin,
        value,
        meta,
        ttlMs,
        keepsDeadlineOf,
        wasHeard: false,
        from,
        proposer,
        basis,
        judgedUpTo,
      };
    });
  }

  /** An owner counts the TTL from its promise, which must therefore have come before the TTL is worked out. */
  private askLate(place: number, accept: Accept, promised: number): void {
    const ttlMs = ttlAfter(accept.ttlMs, this.attempt.node.runtime.nowMs() - this.sentAtMs);
    if (promised & (1 << place)) this.askOthers(() => ({ ...accept, ttlMs, wasHeard: true }), 1 << place);
    else this.count(place, false);
  }

  protected override hasSupport(): boolean {
    return this.own !== undefined || super.hasSupport();
  }

  /** A refused proposal starts again in two steps. */
  protected isWorthRetrying(): boolean {
    return this.own !== undefined && !this.isAnyUnsure;
  }

  protected override count(place: number, vote: Vote): void {
    const { own } = this;
    if (vote === null) this.isAnyUnsure = true;
    if (own && vote === true) {
      this.own = undefined;
      this.askSelf(own);
    }
    super.count(place, vote);
  }

  /** Resolves once no vote is open. */
  isOnAllOwners(): Promise<boolean> {
    const { ownerMask } = this.attempt.route;
    this.lastVote ??= new Promise((resolve) => {
      if (this.open === 0) resolve();
      else this.onLastVote = resolve;
    });
    return this.lastVote.then(() => (this.ayes & ownerMask) === ownerMask);
  }

  protected isAye(_place: number, vote: Vote): boolean {
    return vote === true;
  }

  protected override onVoted(place: number): void {
    const member = this.attempt.route.members[place];
    if (this.ayes & (1 << place)) this.pending?.has(member);
    else this.pending?.lacks(member);
    if (this.open === 0) this.onLastVote?.();
  }

  protected onEnd(isWon: boolean): void {
    const { node, id, placement, route } = this.attempt;
    const onOutcome = this.onOutcome as (isAcknowledged: boolean) => void;
    this.onOutcome = this.own = undefined;
    if (!isWon) {
      onOutcome(false);
      return;
    }
    const behind = route.isAtRest ? route.members.filter((_, place) => !(this.ayes & (1 << place))) : [];
    this.pending = node.acknowledger.acknowledge(
      { placement, sentAtMs: this.sentAtMs, behind, ids: () => [id] },
      onOutcome,
    );
    for (let place = 0; this.pending && place < route.members.length; place++) {
      if (!((this.open | this.ayes) & (1 << place))) this.pending.lacks(route.members[place]);
    }
  }
}
