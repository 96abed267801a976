import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { finishWrite } from '../atomic/updates.js';
import { DEADLINE_MS } from '../limits.js';
import { encodeMetadata } from '../metadata.js';
import type { Consistency } from '../types.js';
import { type Context, isEnough, type Request } from './attempt.js';
import { ACCEPTED, type Change, INFORMED, NEEDS_ROUND, NO_ROOM, UNORDERED } from './messages.js';
import type { Writer } from './outbox.js';

export class Write implements Request {
  attempts = 0;
  /** The formation in which a majority has told this write its bounds. */
  informedIn = '';
  firstTry = 0;

  constructor(
    readonly node: Context,
    readonly id: string,
    readonly value: Uint8Array | null,
    readonly ttlMs: number,
    readonly tags: readonly string[],
    readonly consistency: Consistency,
    readonly startedAtMs: number,
    readonly resolve: (version: number) => void,
    readonly reject: (error: Error) => void,
  ) {}

  attempt(placement: Placement, route: RankedRoute, reachable: number, nowMs: number): void {
    new WriteAttempt(this, placement, route, reachable, nowMs).send();
  }

  finishByRound(): void {
    const { value, ttlMs, tags } = this;
    const update = finishWrite(this.firstTry, value ? { value, ttlMs, tags } : undefined);
    this.node.update(this.id, update, true).then(this.resolve, this.reject);
  }
}

/** One version of a write, sent to every owner. Once it has made way for another, it can acknowledge nothing. */
export class WriteAttempt implements Writer {
  private readonly version: number;
  private over = false;
  private accepted = 0;
  private refused = 0;
  private needsRound = false;

  constructor(
    private readonly write: Write,
    private readonly placement: Placement,
    private readonly route: RankedRoute,
    /** The owners that have answered or still may. */
    private candidates: number,
    private readonly sentAtMs: number,
  ) {
    this.version = write.node.versions.next();
  }

  send(): void {
    const { write, placement, route, sentAtMs } = this;
    const { node } = write;
    const ttlLeftMs = write.ttlMs - (sentAtMs - write.startedAtMs);
    const change: Change = {
      id: write.id,
      version: this.version,
      ttlMs: write.ttlMs > 0 ? ttlLeftMs : 0,
      // A value whose time ran out between attempts must still replace the old one.
      value: write.ttlMs > 0 && ttlLeftMs <= 0 ? null : write.value,
      meta:
        write.firstTry === 0 && write.tags.length === 0
          ? null
          : encodeMetadata({ tags: write.tags, firstTry: write.firstTry, agreed: null }),
      flags:
        (write.informedIn === placement.view.formation ? INFORMED : 0) | (write.consistency === 'one' ? UNORDERED : 0),
    };
    write.firstTry ||= this.version;
    for (let place = 0; place < route.members.length; place++) {
      if (place === route.selfAt || !(this.candidates & (1 << place))) continue;
      node.outbox(placement, route.members[place]).write(change, this, place);
    }
    if (route.selfAt < 0) return;
    const outcome = node.replica.accept(change, node.membership.self.id, sentAtMs);
    this.onOutcome(route.selfAt, outcome, node.membership.lease.isHeld(sentAtMs));
  }

  onOutcome(place: number, outcome: number, leased: boolean): void {
    if (this.over) return;
    const { write, route } = this;
    const { node, consistency } = write;
    if (outcome === NO_ROOM || !(leased || consistency === 'one')) {
      this.onFailure(place, outcome === NO_ROOM ? 'the owners have no memory free' : undefined);
      return;
    }
    if (outcome === ACCEPTED) {
      this.accepted |= 1 << place;
    } else {
      this.refused |= 1 << place;
      this.needsRound ||= outcome === NEEDS_ROUND;
      node.versions.observe(outcome);
    }

    if (isEnough(route, this.accepted, consistency)) {
      this.over = true;
      // The clock is read afresh: this process may have been paused, and the owners' ghosts may be gone by now.
      if (node.runtime.nowMs() - this.sentAtMs <= DEADLINE_MS) write.resolve(this.version);
      else node.tryLater(write, 'the owners answered too late');
    } else if (isEnough(route, this.accepted | this.refused, consistency)) {
      this.over = true;
      write.informedIn = this.placement.view.formation;
      if (this.needsRound) write.finishByRound();
      else node.tryNow(write);
    }
  }

  onFailure(place: number, cause = 'too few owners answered'): void {
    this.candidates &= ~(1 << place);
    if (this.over || isEnough(this.route, this.candidates, this.write.consistency)) return;
    this.over = true;
    this.write.node.tryLater(this.write, cause);
  }
}
