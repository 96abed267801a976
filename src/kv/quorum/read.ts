import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { INLINE_VALUE_BYTES } from '../limits.js';
import { decodeMetadata, isAgreed } from '../metadata.js';
import type { Consistency, Found } from '../types.js';
import { type Context, isEnough, type Request } from './attempt.js';
import { type Answer, COUNT_USE, DEAD, WANT_LARGE_VALUE, WANT_VALUE, WARMED } from './messages.js';
import type { Reader } from './outbox.js';
import { holdsSame, leastTtlMs, newestOf, vouchersFor } from './verdict.js';

/** How long a client's read waits for a slow owner that could still turn a miss into a hit. */
const LAST_WORD_MS = 150;

/** What a read that found nothing learned on the way. */
export interface Miss {
  highestBound: number;
  heardEveryOwner: boolean;
  /** An owner holds a value, and one that seemed reachable and might have vouched for it did not answer. */
  isInDoubt: boolean;
}

export class Read implements Request {
  attempts = 0;

  constructor(
    readonly node: Context,
    readonly id: string,
    readonly flags: number,
    readonly consistency: Consistency,
    readonly startedAtMs: number,
    readonly resolve: (found: Found | undefined) => void,
    readonly reject: (error: Error) => void,
    /** Given for a repair, which would rather wait than miss. */
    readonly onMiss?: (miss: Miss) => void,
    readonly valueBytesMax = Infinity,
  ) {}

  attempt(placement: Placement, route: RankedRoute, reachable: number, nowMs: number): void {
    new ReadAttempt(this, placement, route, reachable).start(nowMs);
  }
}

/** Asks as few owners as will do, one of them for the value, and turns to the rest when one is slow or disagrees. */
class ReadAttempt implements Reader {
  // Growing from empty would allocate room for 17.
  private readonly answers: (Answer | undefined)[] = [undefined, undefined, undefined];
  private over = false;
  private asked = 0;
  private answered = 0;
  private slow = 0;
  /** The owners that have been asked a second time, for the value, and have yet to send it. */
  private fetching = 0;
  private cancelWait: (() => void) | undefined;

  constructor(
    private readonly read: Read,
    private readonly placement: Placement,
    private readonly route: RankedRoute,
    /** The owners that have answered or still may. */
    private candidates: number,
  ) {}

  start(nowMs: number): void {
    const { read, route } = this;
    const { replica, membership } = read.node;
    if (route.selfAt >= 0) {
      this.asked = 1 << route.selfAt;
      this.note(
        route.selfAt,
        replica.answer(read.id, read.flags, read.valueBytesMax, nowMs),
        membership.lease.isHeld(nowMs),
      );
    }
    this.advance(nowMs);
  }

  onAnswer(place: number, answer: Answer, leased: boolean): void {
    if (this.over) return;
    this.note(place, answer, leased);
    this.advance(undefined);
  }

  onSlow(place: number): void {
    if (this.over) return;
    this.slow |= 1 << place;
    this.advance(undefined);
  }

  onFailure(place: number): void {
    if (this.over) return;
    this.giveUpOn(place);
    this.advance(undefined);
  }

  private note(place: number, answer: Answer, leased: boolean): void {
    if (!leased && this.read.consistency !== 'one') {
      this.giveUpOn(place);
      return;
    }
    this.answers[place] = answer;
    this.answered |= 1 << place;
    this.fetching &= ~(1 << place);
    this.slow &= ~(1 << place);
  }

  private giveUpOn(place: number): void {
    this.answers[place] = undefined;
    this.candidates &= ~(1 << place);
    this.answered &= ~(1 << place);
    this.fetching &= ~(1 << place);
  }

  private advance(nowMs: number | undefined): void {
    const { read, route, answers } = this;
    if (!isEnough(route, this.answered, read.consistency)) {
      if (isEnough(route, this.candidates, read.consistency)) this.askEnough(nowMs ?? read.node.runtime.nowMs());
      else if (this.end()) read.node.tryLater(read, 'too few owners answered');
      return;
    }
    // A member that the partition is moving to confirms the view, but cannot vouch yet.
    const trusted = read.consistency === 'one' ? this.answered : route.ownerMask;
    const newest = newestOf(answers, trusted);
    if (newest && read.node.replica.marks.coversRecord(read.id, newest.bound, newest.meta)) {
      this.miss(false);
    } else if (!newest) {
      if (read.consistency === 'one' || read.onMiss) this.awaitOtherOwners();
      else this.miss();
    } else if (read.consistency === 'one' || vouchersFor(answers, trusted, newest.bound) >= route.ownersNeeded) {
      if (read.flags & WANT_VALUE && !newest.value && newest.size <= read.valueBytesMax) this.fetchValue(newest);
      else this.hit(newest);
    } else if (!read.onMiss && answers.some((answer) => answer?.holds === DEAD && answer.bound > newest.bound)) {
      this.miss();
    } else {
      this.awaitOtherOwners();
    }
  }

  private askEnough(nowMs: number): void {
    const { read, route, placement } = this;
    // The second pass takes the owners that were slow a moment ago.
    for (let pass = 0; pass < 2; pass++) {
      for (const place of route.preference) {
        if (isEnough(route, this.asked & this.candidates & ~this.slow, read.consistency)) return;
        if (this.asked & (1 << place) || !(this.candidates & (1 << place))) continue;
        if (pass === 1 || read.node.outbox(placement, route.members[place]).slowUntilMs <= nowMs) this.ask(place);
      }
    }
  }

  private ask(place: number): void {
    const { read, route } = this;
    const selfBit = route.selfAt < 0 ? 0 : 1 << route.selfAt;
    const isValueAtHand = selfBit & route.ownerMask && this.answers[route.selfAt]?.value;
    const isValueOnItsWay = this.asked & ~selfBit & this.candidates & ~this.slow & ~this.answered & route.ownerMask;
    const isValueWanted = route.ownerMask & (1 << place) && !isValueAtHand && !isValueOnItsWay;
    this.asked |= 1 << place;
    const flags = isValueWanted ? read.flags : read.flags & ~WANT_VALUE;
    read.node.outbox(this.placement, route.members[place]).read(read.id, flags, this, place);
  }

  private fetchValue(newest: Answer): void {
    if (this.fetching & ~this.slow) return;
    const { read, route } = this;
    const place = route.preference.find((at) => holdsSame(this.answers[at], newest) && !(this.fetching & (1 << at)));
    if (place === undefined) {
      // Its only known holder is slow, and an owner that has not been asked may have it too.
      this.askOtherOwners();
      return;
    }
    this.fetching |= 1 << place;
    const flags = newest.size > INLINE_VALUE_BYTES ? WANT_VALUE | WANT_LARGE_VALUE : WANT_VALUE;
    read.node.outbox(this.placement, route.members[place]).read(read.id, flags, this, place);
  }

  private askOtherOwners(): void {
    const unasked = this.route.ownerMask & this.candidates & ~this.asked;
    for (const place of this.route.preference) if (unasked & (1 << place)) this.ask(place);
  }

  private awaitOtherOwners(): void {
    if (!(this.route.ownerMask & this.candidates & ~this.answered)) {
      this.miss();
      return;
    }
    this.askOtherOwners();
    if (this.read.onMiss) return;
    this.cancelWait ??= this.read.node.runtime.after(LAST_WORD_MS, () => {
      // Answers that came while this process was busy are handled first.
      this.read.node.runtime.soon(() => {
        if (this.over) return;
        this.candidates &= this.answered;
        this.advance(undefined);
      });
    });
  }

  /** False if the attempt was over already. */
  private end(): boolean {
    if (this.over) return false;
    this.over = true;
    this.cancelWait?.();
    return true;
  }

  private miss(mayBeInDoubt = true): void {
    this.end();
    const { read, route } = this;
    read.onMiss?.({
      highestBound: Math.max(...this.answers.filter((_, at) => route.ownerMask & (1 << at)).map((a) => a?.bound ?? 0)),
      isInDoubt:
        mayBeInDoubt &&
        (this.asked & ~this.answered & route.ownerMask) !== 0 &&
        !!newestOf(this.answers, route.ownerMask),
      heardEveryOwner: (this.answered & route.ownerMask) === route.ownerMask,
    });
    read.resolve(undefined);
  }

  private hit(newest: Answer): void {
    this.end();
    if (this.read.flags & COUNT_USE) this.spreadHit(newest);
    // Repair copies the record as it is. Callers see what it stands for.
    const agreed = !this.read.onMiss && isAgreed(newest.meta) ? decodeMetadata(newest.meta).agreed : null;
    if (agreed?.isLease) {
      this.read.resolve(undefined);
      return;
    }
    this.read.resolve({
      version: agreed ? agreed.revision : newest.bound,
      origin: newest.origin,
      ttlMs: newest.ttlMs > 0 ? leastTtlMs(this.answers, newest) : undefined,
      size: newest.size,
      value: newest.value ?? undefined,
      meta: newest.meta ?? undefined,
    });
  }

  /** Tells owners that lack the value, and, while a hit still makes it warmer, those that were not asked. */
  private spreadHit(newest: Answer): void {
    const { read, route, placement } = this;
    if (placement !== read.node.membership.placement) return;
    for (let place = 0; place < route.members.length; place++) {
      if (!(route.ownerMask & this.candidates & (1 << place))) continue;
      const answer = this.answers[place];
      if (answer ? holdsSame(answer, newest) : newest.holds !== WARMED || this.asked & (1 << place)) continue;
      if (place === route.selfAt) read.node.replica.noteHit(read.id, newest.bound);
      else read.node.outbox(placement, route.members[place]).hit(read.id, newest.bound);
    }
  }
}
