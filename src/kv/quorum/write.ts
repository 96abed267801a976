import { OutcomeUnknownError, UnavailableError } from '../../base/errors.js';
import type { IdList } from '../../base/id-list.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { isQuorum, tally } from '../../cluster/tally.js';
import { finishWrite, TRACE_LOST } from '../atomic/updates.js';
import type { Pending } from '../local/acknowledger.js';
import { encodeMetadata } from '../metadata.js';
import type { Consistency, Content, Indexes, WriteSink } from '../types.js';
import type { Context, Group, PastAttempt, Request } from './attempt.js';
import { isResetBetween } from './grouping.js';
import {
  ACCEPTED,
  type BatchReply,
  CHANGE_FIELDS,
  Change,
  INFORMED,
  isOvertaken,
  NEEDS_ROUND,
  NO_ROOM,
  UNORDERED,
} from './messages.js';
import type { Asker } from './outbox.js';

const change = new Change();

/** One call of `writeMany`. It passes each key's result to the sink, and counts it. */
export class Write implements Request {
  constructor(
    readonly node: Context,
    readonly ids: IdList,
    readonly contents: readonly Content[],
    readonly consistency: Consistency,
    readonly startedAtMs: number,
    private readonly sink: WriteSink,
    private keysLeft: number,
  ) {}

  bytesOf(index: number): number {
    const { value, tags } = this.contents[index];
    let bytes = this.ids.idLength(index) + (value ? value.length : 0);
    for (const tag of tags) bytes += tag.length;
    return bytes;
  }

  attempt(group: Group, placement: Placement, route: RankedRoute, reachable: number, nowMs: number): void {
    if (group.tries.length > 0) {
      const isLost = (index: number): boolean => this.mayRepeat(index, group.tries, 0);
      const lost = group.indexes.filter(isLost);
      if (lost.length > 0) this.fail(lost, new OutcomeUnknownError(TRACE_LOST));
      group = group.narrowedTo(group.indexes.filter((index) => !isLost(index)));
    }
    if (group.indexes.length > 0) new WriteAttempt(group, placement, route, reachable, nowMs).send();
  }

  written(index: number, version: number, route: RankedRoute): void {
    this.node.writes.acknowledged++;
    this.sink.written(index, version, route.ownerIds);
    this.settled();
  }

  fail(indexes: Indexes, error: Error): void {
    if (error instanceof UnavailableError) this.node.quorumFailures.writes += indexes.length;
    for (const index of indexes) {
      this.sink.fail(index, error);
      this.settled();
    }
  }

  finishByRound(index: number, tries: readonly PastAttempt[], route: RankedRoute): void {
    const { value, ttlMs, tags } = this.contents[index];
    const content = value ? { value, ttlMs, tags } : undefined;
    const versions = tries.map(({ version }) => version);
    const update = finishWrite(versions, content, (horizon) => this.mayRepeat(index, tries, horizon));
    this.node.propose(this.ids.id(index), update, this.consistency).then(
      (version) =>
        version === undefined
          ? this.fail([index], new OutcomeUnknownError(TRACE_LOST))
          : this.written(index, version, route),
      (error: Error) => this.fail([index], error),
    );
  }

  /**
   * A's first attempt stores 1, B's round makes it 2, and that record is evicted. A second attempt would store 1 again
   * and undo the round. True if nothing is left to rule that out.
   */
  private mayRepeat(index: number, tries: readonly PastAttempt[], horizon: number): boolean {
    const { placement } = this.node.membership;
    const isTraceLost = (earlier: PastAttempt): boolean =>
      horizon >= tries[0].version || !placement || isResetBetween(earlier.placement, placement, this.ids.hashes[index]);
    return this.consistency !== 'one' && tries.some((earlier) => isTraceLost(earlier) && earlier.mayHaveStored(index));
  }

  private settled(): void {
    if (--this.keysLeft === 0) this.sink.done();
  }
}

/** One version of a group's writes, sent to every owner. A key that has left it can no longer be acknowledged by it. */
export class WriteAttempt implements Asker, PastAttempt {
  readonly version: number;
  private readonly indexes: Indexes;
  private readonly asked: number;
  /** Let go once every key has left, so that an owner which is slow to reply keeps no value alive. */
  private group: Group | undefined;
  /** The rows of the group that are still here. Undefined at first, for all of them. */
  private open: number[] | undefined;
  /** The members whose outcomes count, and by place where that of the first row lies. */
  private answered = 0;
  /** Keys that have their majority, and wait for the other owners. */
  private pending: { rows: number[]; pending: Pending }[] | undefined;
  private readonly replies: { outcomes: readonly number[]; at: number }[] = [];

  constructor(
    group: Group,
    readonly placement: Placement,
    private readonly route: RankedRoute,
    /** The members that have answered or still may. */
    private candidates: number,
    private readonly sentAtMs: number,
  ) {
    this.group = group;
    this.indexes = group.indexes;
    this.asked = candidates;
    this.version = (group.request as Write).node.versions.next();
  }

  send(): void {
    const { placement, route, sentAtMs } = this;
    const group = this.group as Group;
    const write = group.request as Write;
    const { node } = write;
    const changes: unknown[] = [];
    let bytes = 0;
    for (const index of group.indexes) {
      this.describe(group, index).pushTo(changes);
      bytes += write.bytesOf(index);
    }
    for (let place = 0; place < route.members.length; place++) {
      if (place === route.selfAt || !(this.candidates & (1 << place))) continue;
      node.outbox(placement, route.members[place]).write(changes, bytes, this, place);
    }
    const outcomes: number[] = [];
    const hashes = group.indexes.map((index) => write.ids.hashes[index]);
    if (route.selfAt >= 0) node.replica.cursor.prefetch(hashes);
    for (let row = 0; route.selfAt >= 0 && row < group.indexes.length; row++) {
      change.load(changes, row * CHANGE_FIELDS);
      outcomes.push(node.replica.accept(change, hashes[row], node.membership.self.id, sentAtMs));
    }
    change.value = null;
    if (route.selfAt >= 0) this.onOutcomes(route.selfAt, outcomes, 0, node.membership.lease.isHeld(sentAtMs));
  }

  onReply(place: number, { outcomes, leased }: NonNullable<BatchReply>, first: number): void {
    this.onOutcomes(place, outcomes, first, leased);
  }

  onFailure(place: number): void {
    this.candidates &= ~(1 << place);
    this.tellPending(place);
    if (this.group) this.advance(this.group);
  }

  mayHaveStored(index: number): boolean {
    const row = this.indexes.indexOf(index);
    // An owner that holds this very version calls it overtaken.
    return this.answered !== this.asked || this.placesWith(ACCEPTED, row) + this.placesWith(-this.version, row) > 0;
  }

  private describe({ request, tries, informedIn }: Group, index: number): Change {
    const firstTry = tries.length > 0 ? tries[0].version : 0;
    const { ids, contents, startedAtMs, consistency } = request as Write;
    const { value, ttlMs, tags } = contents[index];
    const ttlLeftMs = ttlMs - (this.sentAtMs - startedAtMs);
    change.id = ids.id(index);
    change.version = this.version;
    change.ttlMs = ttlMs > 0 ? ttlLeftMs : 0;
    // A value whose time ran out between attempts must still replace the old one.
    change.value = ttlMs > 0 && ttlLeftMs <= 0 ? null : value;
    change.meta = firstTry === 0 && tags.length === 0 ? null : encodeMetadata({ tags, firstTry, agreed: null });
    change.flags =
      (informedIn === this.placement.view.formation ? INFORMED : 0) | (consistency === 'one' ? UNORDERED : 0);
    return change;
  }

  private onOutcomes(place: number, outcomes: readonly number[], at: number, leased: boolean): void {
    const { group } = this;
    if (leased || group?.request.consistency === 'one') {
      this.answered |= 1 << place;
      this.replies[place] = { outcomes, at };
    } else this.candidates &= ~(1 << place);
    this.tellPending(place);
    if (group) this.advance(group);
  }

  private advance(group: Group): void {
    const { route } = this;
    const write = group.request as Write;
    const { node, consistency } = write;
    const isAnyFull = this.isAnyFull(group.indexes.length);
    if (!isAnyFull && tally(route, this.answered, this.candidates, consistency) === 'pending') return;

    const open: number[] = [];
    const stored: number[] = [];
    let refused: number[] | undefined;
    let failed: number[] | undefined;
    const count = this.open ? this.open.length : group.indexes.length;
    for (let each = 0; each < count; each++) {
      const row = this.open ? this.open[each] : each;
      const index = group.indexes[row];
      const accepted = this.placesWith(ACCEPTED, row);
      const full = isAnyFull ? this.placesWith(NO_ROOM, row) : 0;
      if (accepted !== this.answered) this.observeBounds(node, row);
      if (isQuorum(route, accepted, consistency)) {
        stored.push(row);
        continue;
      }
      const result = tally(route, this.answered & ~full, this.candidates & ~full, consistency);
      if (result === 'pending') open.push(row);
      else if (result === 'lost') failed = append(failed, index);
      else if (this.placesWith(NEEDS_ROUND, row) !== 0) write.finishByRound(index, [...group.tries, this], route);
      else refused = append(refused, index);
    }
    this.open = open;
    if (open.length === 0) this.group = undefined;

    if (stored.length > 0) this.acknowledge(group, stored);
    if (failed) {
      node.tryLater(this.rest(group, failed), isAnyFull ? 'the owners have no memory free' : 'too few owners answered');
    }
    if (refused) {
      const informed = this.rest(group, refused);
      informed.informedIn = this.placement.view.formation;
      node.tryNow(informed);
    }
  }

  /** These keys, for another attempt. */
  private rest(group: Group, indexes: Indexes): Group {
    const rest = group.narrowedTo(indexes);
    rest.tries = [...group.tries, this];
    return rest;
  }

  private acknowledge(group: Group, rows: number[]): void {
    const { route, placement, sentAtMs } = this;
    const write = group.request as Write;
    const indexes = rows.map((row) => group.indexes[row]);
    // A moving partition is not read locally.
    const behind = route.isAtRest ? route.members.filter((_, place) => !this.hasAll(place, rows)) : [];
    const ids = (): string[] => indexes.map((index) => write.ids.id(index));
    const committed = { placement, sentAtMs, behind, isConsistencyOne: write.consistency === 'one', ids };
    const pending = write.node.acknowledger.acknowledge(committed, (isAcknowledged) => {
      if (!isAcknowledged) write.node.tryLater(this.rest(group, indexes), 'the owners answered too late');
      else for (const index of indexes) write.written(index, this.version, route);
      // What refers to the write must not outlast it, for an owner may never reply.
      this.pending = this.pending?.filter((each) => each.rows !== rows);
    });
    if (!pending) return;
    this.pending = [...(this.pending ?? []), { rows, pending }];
    for (let place = 0; place < route.members.length; place++) {
      if ((this.answered | ~this.candidates) & (1 << place)) pending.lacks(route.members[place]);
    }
  }

  private tellPending(place: number): void {
    const member = this.route.members[place];
    for (const { rows, pending } of this.pending ?? []) {
      if (this.hasAll(place, rows)) pending.has(member);
      else pending.lacks(member);
    }
  }

  /** An owner whose floor is above the write lacks it: repair could bring it an older copy, which a read could confirm. */
  private hasAll(place: number, rows: number[]): boolean {
    const reply = this.replies[place];
    if (!reply) return false;
    for (const row of rows) {
      const outcome = reply.outcomes[reply.at + row];
      if (outcome !== ACCEPTED && !isOvertaken(outcome)) return false;
    }
    return true;
  }

  private isAnyFull(rows: number): boolean {
    for (let row = 0; row < rows; row++) if (this.placesWith(NO_ROOM, row) !== 0) return true;
    return false;
  }

  private placesWith(outcome: number, row: number): number {
    let places = 0;
    for (let place = 0; place < this.replies.length; place++) {
      const reply = this.replies[place];
      if (reply !== undefined && reply.outcomes[reply.at + row] === outcome) places |= 1 << place;
    }
    return places;
  }

  private observeBounds({ versions }: Context, row: number): void {
    for (const reply of this.replies) if (reply) versions.observe(Math.abs(reply.outcomes[reply.at + row]));
  }
}

function append(list: number[] | undefined, index: number): number[] {
  if (!list) return [index];
  list.push(index);
  return list;
}
