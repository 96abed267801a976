import type { IdList } from '../../base/id-list.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { isQuorum, tally } from '../../cluster/tally.js';
import { INLINE_VALUE_BYTES } from '../limits.js';
import { decodeMetadata, isAgreed } from '../metadata.js';
import type { Consistency, Hit, Miss, ReadSink } from '../types.js';
import type { Context, Group } from './attempt.js';
import {
  ANSWER_FIELDS,
  type Answer,
  type BatchReply,
  CONFIRMED,
  COUNT_USE,
  TRUST_ONE,
  WANT_LARGE_VALUE,
  WANT_VALUE,
  WARMED,
} from './messages.js';
import type { Asker } from './outbox.js';
import { Answers, firstIn } from './verdict.js';

/** How long a client's read waits for a slow owner that could still turn a miss into a hit. */
const LAST_WORD_MS = 150;

/** What an attempt needs of its read. */
export interface Reading {
  readonly node: Context;
  readonly ids: IdList;
  readonly consistency: Consistency;
  readonly flags: number;
  readonly isRepair: boolean;
  readonly sink: Pick<ReadSink, 'wants'>;
  /** `isLocal`: one owner's copy was enough. */
  hit(index: number, hit: Hit, isLocal: boolean): void;
  miss(index: number, isLocal: boolean, learned?: Miss): void;
}

/** What a key still needs after a look at the answers so far. */
type Need = 'nothing' | 'value' | 'other owners';

// A key is judged from start to end in one go, so these serve all keys.
const answers = new Answers();
export const hit: Hit = {
  version: 0,
  origin: '',
  ttlMs: 0,
  size: 0,
  meta: undefined,
  ownerIds: [],
  bytes: undefined,
  at: 0,
  isCopy: false,
};

/**
 * Asks as few owners as will do about a group of keys, and turns to the rest when one is slow. A key that their
 * answers do not settle goes on in an attempt of its own.
 *
 * This node's own answer is taken from its store at the moment that a key is judged. That is as good as an answer
 * that was slow to come, and lets a value go straight from the store to the sink.
 */
export class ReadAttempt implements Asker {
  private over = false;
  private readonly self: number;
  private asked: number;
  private answered: number;
  private slow = 0;
  /** The owners that have been asked for the value, and have yet to reply. */
  private fetching = 0;
  /** By place, where the answer for the group's first key lies. */
  private replies: { fields: readonly unknown[]; at: number }[] | undefined;
  /** Until this node is known to lack the value, no peer is asked for it. */
  private hopesForOwnValue: boolean;
  /** The version whose value the sink has asked for, and who holds it. */
  private wanted: { version: number; size: number; holders: number } | undefined;
  /** It has asked one owner only, whose confirmed copies are enough. */
  private trustsOne = false;
  private cancelWait: (() => void) | undefined;

  constructor(
    private readonly read: Reading,
    private readonly group: Group,
    private readonly placement: Placement,
    private readonly route: RankedRoute,
    /** The members that have answered or still may. */
    private candidates: number,
    private readonly sentAtMs: number,
    /** The holder's sequence when the first owner was asked. */
    private readonly beganAt = read.node.replica.holder.sequence,
  ) {
    this.self = route.selfAt < 0 ? 0 : 1 << route.selfAt;
    this.asked = this.answered = this.self;
    this.hopesForOwnValue = !read.isRepair && (this.self & route.ownerMask) !== 0;
  }

  start(): void {
    const { read, route, placement, sentAtMs } = this;
    const [first] = route.preference;
    this.trustsOne =
      this.self === 0 &&
      read.consistency === 'quorum' &&
      !read.isRepair &&
      route.isAtRest &&
      route.ownersNeeded > 1 &&
      read.node.outbox(placement, route.members[first]).slowUntilMs <= sentAtMs &&
      read.node.replica.holder.canBeGranted;
    if (this.trustsOne) this.send(first, read.flags | TRUST_ONE, 0);
    else this.advance(sentAtMs);
  }

  onReply(place: number, reply: NonNullable<BatchReply>, first: number, nowMs: number): void {
    if (this.over) return;
    const bit = 1 << place;
    if (reply.leased || this.read.consistency === 'one') {
      this.replies ??= [];
      this.replies[place] = { fields: reply.answers, at: first * ANSWER_FIELDS };
      this.answered |= bit;
      this.fetching &= ~bit;
      this.slow &= ~bit;
    } else this.giveUpOn(bit);
    if (this.trustsOne && this.answered !== 0) this.takeConfirmed(place, nowMs);
    else this.advance(nowMs);
  }

  onSlow(place: number): void {
    this.slow |= 1 << place;
    if (!this.over) this.advance(this.read.node.runtime.nowMs());
  }

  onFailure(place: number): void {
    this.giveUpOn(1 << place);
    if (!this.over) this.advance(this.read.node.runtime.nowMs());
  }

  private advance(nowMs: number): void {
    const { read, group } = this;
    this.trustsOne = false;
    const { membership } = read.node;
    if (membership.placement !== this.placement || !(read.consistency === 'one' || membership.lease.isHeld(nowMs))) {
      this.giveUpOn(this.self);
    }
    const result = tally(this.route, this.answered, this.candidates, read.consistency);
    if (result === 'pending') this.askEnough(nowMs);
    else if (result === 'lost') {
      this.end();
      read.node.tryLater(group, 'too few owners answered');
    } else if (group.indexes.length === 1) this.pursue(this.judge(0, nowMs));
    else {
      this.end();
      if (this.answered & this.self) read.node.replica.cursor.prefetch(group.indexes.map((at) => read.ids.hashes[at]));
      for (let row = 0; row < group.indexes.length; row++) {
        const need = this.judge(row, nowMs);
        if (need !== 'nothing') this.splitOff([row]).pursue(need);
      }
    }
  }

  /** The keys that this one owner cannot vouch for alone go on to a quorum. */
  private takeConfirmed(place: number, nowMs: number): void {
    const { read, group } = this;
    const answer = answers.at[place];
    const rest: number[] = [];
    this.end();
    for (let row = 0; row < group.indexes.length; row++) {
      const index = group.indexes[row];
      this.loadAnswers(row);
      const isWhole = answer.holds > CONFIRMED && (answer.value || !(read.flags & WANT_VALUE));
      if (!isWhole) rest.push(row);
      else if (read.node.replica.marks.coversRecord(read.ids.id(index), answer.bound, answer.meta)) rest.push(row);
      else this.hit(index, answer);
    }
    if (rest.length > 0) this.splitOff(rest).advance(nowMs);
  }

  private giveUpOn(bit: number): void {
    this.candidates &= ~bit;
    this.answered &= ~bit;
    this.fetching &= ~bit;
  }

  private end(): void {
    this.over = true;
    this.cancelWait?.();
  }

  /** Replies that are still on their way go to this attempt, so the new one asks those owners again. */
  private splitOff(rows: number[]): ReadAttempt {
    const { read, placement, route, candidates } = this;
    const group = this.group.narrowedTo(rows.map((row) => this.group.indexes[row]));
    const rest = new ReadAttempt(read, group, placement, route, candidates, this.sentAtMs, this.beganAt);
    rest.answered = this.answered;
    rest.asked = this.answered | (this.asked & ~candidates);
    rest.wanted = this.wanted;
    this.wanted = undefined;
    rest.replies = this.replies?.map(({ fields, at }) => ({
      fields: rows.flatMap((row) => fields.slice(at + row * ANSWER_FIELDS, at + (row + 1) * ANSWER_FIELDS)),
      at: 0,
    }));
    return rest;
  }

  private loadAnswers(row: number): void {
    for (let rest = this.answered & ~this.self; rest !== 0; rest &= rest - 1) {
      const place = firstIn(rest);
      const { fields, at } = (this.replies as NonNullable<typeof this.replies>)[place];
      answers.at[place].load(fields, at + row * ANSWER_FIELDS);
    }
  }

  /** Only for an attempt on one key. */
  private pursue(need: Need): void {
    this.hopesForOwnValue = false;
    if (need === 'nothing') this.end();
    else if (need === 'value') this.fetchValue();
    else this.awaitOtherOwners();
  }

  /** Gives the key its result if the answers allow one. */
  private judge(row: number, nowMs: number): Need {
    const { read, route, answered } = this;
    const { replica } = read.node;
    const index = this.group.indexes[row];
    this.loadAnswers(row);
    if (answered & this.self) replica.look(read.ids.id(index), read.ids.hashes[index], nowMs, answers.at[route.selfAt]);

    // A member that the partition is moving to confirms the view, but cannot vouch yet.
    const trusted = read.consistency === 'one' ? answered : answered & route.ownerMask;
    const newest = answers.newest(trusted);
    if (!newest) return read.consistency === 'one' || read.isRepair ? this.missUnlessOthers(index) : this.miss(index);
    if (replica.marks.coversRecord(read.ids.id(index), newest.bound, newest.meta)) return this.miss(index, false);
    if (read.consistency === 'one' || answers.vouchers(trusted, newest.bound) >= route.ownersNeeded) {
      if (read.consistency !== 'one') this.confirm(index, newest);
      return this.hit(index, newest);
    }
    if (!read.isRepair && answers.hasTombstoneAbove(answered, newest.bound)) return this.miss(index);
    return this.missUnlessOthers(index);
  }

  /** A quorum has vouched for `newest`. If that is this node's copy, it may be served locally from now on. */
  private confirm(index: number, newest: Answer): void {
    const { read, self } = this;
    const { cursor, holder } = read.node.replica;
    const holders = answers.holders(this.answered, newest);
    if (!(holders & self) || !this.route.isAtRest || cursor.isConfirmed()) return;
    if (!holder.mayConfirm(this.beganAt, read.ids.hashes[index])) return;
    // This copy may have come late, and so have too much time left. The peers' time counts from before they were asked.
    cursor.confirm(newest.ttlMs > 0 ? this.sentAtMs + answers.leastTtlMs(holders & ~self) : Infinity);
  }

  private missUnlessOthers(index: number): Need {
    return this.route.ownerMask & this.candidates & ~this.answered ? 'other owners' : this.miss(index);
  }

  private miss(index: number, mayBeInDoubt = true): Need {
    const { ownerMask } = this.route;
    const heard = this.answered & ownerMask;
    const learned = this.read.isRepair && {
      highestBound: answers.highestBound(heard),
      isInDoubt: mayBeInDoubt && (this.asked & ownerMask & ~heard) !== 0 && answers.newest(heard) !== undefined,
      heardEveryOwner: heard === ownerMask,
    };
    this.read.miss(index, this.trustsOne, learned || undefined);
    return 'nothing';
  }

  private hit(index: number, newest: Answer): Need {
    const { read } = this;
    const holders = answers.holders(this.answered, newest);
    // Repair copies the record as it is. Callers see what it stands for.
    const agreed = !read.isRepair && isAgreed(newest.meta) ? decodeMetadata(newest.meta).agreed : null;
    if (agreed?.isLease) return this.miss(index);
    hit.version = agreed ? agreed.revision : newest.bound;
    hit.origin = newest.origin;
    hit.ttlMs = answers.leastTtlMs(holders);
    hit.size = newest.size;
    hit.meta = newest.meta ?? undefined;
    hit.ownerIds = this.route.ownerIds;
    hit.bytes = undefined;
    const wasAsked = this.wanted?.version === newest.bound;
    if (read.flags & WANT_VALUE && (wasAsked || read.sink.wants(index, hit)) && !this.findValue(holders)) {
      this.wanted = { version: newest.bound, size: newest.size, holders };
      return 'value';
    }
    if (read.flags & COUNT_USE) this.spreadUse(read.ids.id(index), newest, holders);
    read.hit(index, hit, this.trustsOne);
    hit.bytes = undefined;
    return 'nothing';
  }

  private findValue(holders: number): boolean {
    if (holders & this.self) {
      this.read.node.replica.cursor.locateValue(hit);
      return true;
    }
    hit.bytes = answers.takeValue(holders) ?? undefined;
    hit.at = 0;
    // A large value comes in a message of its own. A small one would keep all of a batch alive.
    hit.isCopy = hit.size > INLINE_VALUE_BYTES;
    return hit.bytes !== undefined;
  }

  /** Tells the owners that lack the value and, while a use still makes it warmer, those that were not asked. */
  private spreadUse(id: string, newest: Answer, holders: number): void {
    const { route, placement, self } = this;
    const { node } = this.read;
    const isWarmed = holders & self ? node.replica.cursor.touch() : (newest.holds & ~CONFIRMED) === WARMED;
    const untold = route.ownerMask & this.candidates & ((this.answered & ~holders) | (isWarmed ? ~this.asked : 0));
    if (untold === 0 || placement !== node.membership.placement) return;
    if (untold & self) node.replica.events.lagsOn(id, newest.bound);
    for (let rest = untold & ~self; rest !== 0; rest &= rest - 1) {
      node.outbox(placement, route.members[firstIn(rest)]).hit(id, newest.bound);
    }
  }

  private askEnough(nowMs: number): void {
    const { read, route, placement } = this;
    // The second pass takes the owners that were slow a moment ago.
    for (let pass = 0; pass < 2; pass++) {
      for (const place of route.preference) {
        if (isQuorum(route, this.asked & this.candidates & ~this.slow, read.consistency)) return;
        if (this.asked & (1 << place) || !(this.candidates & (1 << place))) continue;
        if (pass === 1 || read.node.outbox(placement, route.members[place]).slowUntilMs <= nowMs) this.ask(place);
      }
    }
  }

  private ask(place: number): void {
    const isValueComing = (this.hopesForOwnValue && this.candidates & this.self) || this.fetching & ~this.slow;
    const isValueWanted = this.route.ownerMask & (1 << place) && !isValueComing;
    this.send(place, isValueWanted ? this.read.flags : this.read.flags & ~WANT_VALUE, 0);
  }

  private send(place: number, flags: number, valueBytes: number): void {
    const { node, ids } = this.read;
    this.asked |= 1 << place;
    if (flags & WANT_VALUE) this.fetching |= 1 << place;
    node
      .outbox(this.placement, this.route.members[place])
      .read(ids, this.group.indexes, flags, valueBytes, this, place);
  }

  private fetchValue(): void {
    if (this.fetching & ~this.slow) return;
    const { holders, size } = this.wanted as NonNullable<typeof this.wanted>;
    const place = this.route.preference.find((at) => holders & ~this.fetching & (1 << at));
    // Without one, its only known holder is slow, and an owner that has not been asked may have it too.
    if (place === undefined) this.askOtherOwners();
    else this.send(place, size > INLINE_VALUE_BYTES ? WANT_VALUE | WANT_LARGE_VALUE : WANT_VALUE, size);
  }

  private askOtherOwners(): void {
    const unasked = this.route.ownerMask & this.candidates & ~this.asked;
    for (const place of this.route.preference) if (unasked & (1 << place)) this.ask(place);
  }

  private awaitOtherOwners(): void {
    const { runtime } = this.read.node;
    this.askOtherOwners();
    if (this.read.isRepair) return;
    this.cancelWait ??= runtime.after(LAST_WORD_MS, () => {
      // Answers that came while this process was busy are handled first.
      runtime.soon(() => {
        this.candidates &= this.answered;
        if (!this.over) this.advance(runtime.nowMs());
      });
    });
  }
}
