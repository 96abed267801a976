// A round is Paxos on one key, with versions as ballots: a majority promises and tells what it holds, the updates run
// on the newest of that, and a majority accepts the result. Even a round that changes nothing writes back what it saw,
// so that no later round can see otherwise.

import { OutcomeUnknownError } from '../../base/errors.js';
import { IdList } from '../../base/id-list.js';
import { ignore } from '../../base/runtime.js';
import { fenceFor } from '../../cluster/fence.js';
import type { Network } from '../../cluster/network.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { DEADLINE_MS, REQUEST_MS } from '../limits.js';
import { encodeMetadata, NO_TAGS } from '../metadata.js';
import { type Context, Group, ONLY_KEY, type Request } from '../quorum/attempt.js';
import { isResetBetween } from '../quorum/grouping.js';
import { PACKED_FROM_PROTOCOL } from '../quorum/packing.js';
import type { Indexes } from '../types.js';
import { type Basis, includes, type Lineage, ON_TIME, roundOf, withApplied, writeOf } from './basis.js';
import { type Accept, type Held, NO_VERSION, type Yield } from './messages.js';
import { Accepting, Preparing, type Proposing, ttlAfter } from './phases.js';
import type { RoundAttempt } from './poll.js';
import type { Fetch } from './single-calls.js';
import { type Entry, NoRoomError, type Step, TRACE_LOST, type Update } from './updates.js';

const FETCH_CALL = { timeoutMs: DEADLINE_MS, bulk: true };
/** Another node holds the key for about two round trips. */
const BUSY_WAIT_MS_MAX = 6;
const UNHEARD = { onReply: ignore, onFailure: ignore };

export interface Job {
  update: Update<unknown>;
  queuedAtMs: number;
  resolve(result: unknown, round: Pick<Accepting, 'isOnAllOwners'>): void;
  reject(error: Error): void;
}

interface Proposal {
  placement: Placement;
  ballot: number;
  results: unknown[];
  changes: boolean[];
}

function deadlineSourceOf(entry: Entry | undefined, { source, lineage }: Basis): number {
  if (!source || !entry?.isSameLife || entry.ttlMs === 0) return 0;
  return includes(lineage, ON_TIME, source.version) ? source.version : NO_VERSION;
}

/** Runs some updates of one key as one step, and never applies them twice. */
export class Round implements Request, Proposing {
  readonly consistency = 'quorum';
  readonly startedAtMs: number;
  readonly ids: IdList;
  private readonly group = new Group(this, ONLY_KEY);
  /** Sent, but not known to be accepted. A later attempt finds out from the record's lineage. */
  private proposals: Proposal[] = [];
  private isFirstAttempt = true;

  constructor(
    private readonly node: Context,
    private readonly network: Network,
    readonly id: string,
    private readonly jobs: Job[],
    private readonly onEnd: () => void,
  ) {
    this.startedAtMs = node.runtime.nowMs();
    this.ids = IdList.of([id]);
  }

  start(): void {
    this.node.tryNow(this.group);
  }

  bytesOf(): number {
    return 0;
  }

  fail(_indexes: Indexes, error: Error): void {
    this.reject(error);
  }

  attempt(_group: Group, placement: Placement, route: RankedRoute, reachable: number): void {
    const { node, id } = this;
    const from = node.versions.next();
    const ballot = from + this.jobs.length;
    node.versions.observe(ballot);
    const mayGoAlone =
      this.isFirstAttempt &&
      route.isAtRest &&
      route.ownersNeeded === 2 &&
      route.members.every(
        (member, place) =>
          !(reachable & (1 << place)) || this.network.protocolOf(member.address) >= PACKED_FROM_PROTOCOL,
      );
    this.isFirstAttempt = false;
    new Preparing({ node, id, placement, route, reachable, ballot }, from, this).send(mayGoAlone);
  }

  onPrepared(attempt: RoundAttempt, preparing: Preparing, basis: Basis): void {
    const me = roundOf(this.node.membership.self.id);
    // A later round that is gone may have passed over a record that only a minority took.
    const earlier = this.proposals.find(
      ({ ballot }) => basis.lineage.horizon <= ballot && includes(basis.lineage, me, ballot),
    );
    if (!earlier && this.isTraceLost(basis.lineage, attempt.placement)) {
      this.releaseHold(attempt);
      this.reject(new OutcomeUnknownError(TRACE_LOST));
      return;
    }
    if (!earlier && basis.entry && !basis.entry.value && this.jobs.some(({ update }) => update.wantsValue)) {
      this.fetchFirst(attempt, preparing, basis);
      return;
    }
    const [entry, proposal] = earlier ? [basis.entry, earlier] : this.apply(basis, preparing.from, attempt);
    if (!preparing.isAlone && this.mustGoAboveMarks(attempt, entry, preparing.from)) {
      this.node.tryNow(this.group);
      return;
    }
    const keepsDeadlineOf = deadlineSourceOf(entry, basis);
    if (keepsDeadlineOf === NO_VERSION && preparing.isAlone) {
      preparing.askTheRest();
      return;
    }
    let lineage = earlier ? basis.lineage : withApplied(basis.lineage, me, attempt.ballot);
    if (keepsDeadlineOf !== 0) lineage = withApplied(lineage, ON_TIME, attempt.ballot);
    const propose = (value: Uint8Array | null): void => {
      if (!earlier) this.proposals.push(proposal);
      const elapsedMs = this.node.runtime.nowMs() - preparing.sentAtMs;
      const accept = this.acceptOf(attempt, entry, value, lineage, keepsDeadlineOf, elapsedMs);
      const accepting: Accepting = new Accepting(attempt, (isAcknowledged) => {
        if (isAcknowledged) this.resolve(proposal, accepting);
        else if (!preparing.isAlone) this.node.tryLater(this.group, 'too few owners accepted');
        else {
          if (accepting.isRefusedByAll) this.proposals.pop();
          this.node.tryNow(this.group);
        }
      });
      accepting.send(accept, preparing);
    };
    if (!entry || entry.value) propose(entry?.value ?? null);
    else {
      void this.fetchValue(attempt, preparing.answers, basis.source as Held).then((value) =>
        value ? propose(value) : this.onUnprepared(attempt, false),
      );
    }
  }

  onUnprepared(attempt: RoundAttempt, isContended: boolean): void {
    const { runtime } = this.node;
    this.releaseHold(attempt);
    if (!isContended || runtime.nowMs() - this.startedAtMs >= REQUEST_MS) {
      this.node.tryLater(this.group, isContended ? 'other nodes kept the key busy' : 'too few owners answered');
      return;
    }
    // Contention is no sign of an outage, so the pauses do not grow.
    this.group.attempts = 0;
    runtime.after(runtime.random() * BUSY_WAIT_MS_MAX, () => this.node.tryNow(this.group));
  }

  private fetchFirst(attempt: RoundAttempt, preparing: Preparing, basis: Basis): void {
    const source = basis.source as Held;
    // Once one job has the value, it costs the others nothing.
    const isWanted = this.jobs.some(({ update }) => update.wantsValue?.(source.size) ?? true);
    if (!isWanted && this.proposals.length === 0) {
      this.releaseHold(attempt);
      this.reject(new NoRoomError(source.size));
      return;
    }
    void this.fetchValue(attempt, preparing.answers, source).then((value) => {
      if (value) this.onPrepared(attempt, preparing, { ...basis, entry: { ...(basis.entry as Entry), value } });
      else this.onUnprepared(attempt, false);
    });
  }

  /**
   * A purge is acknowledged at version 100. A, whose clock is slow, then begins a round at 90, and the mark would delete
   * its result. So A tries again, above the marks that the promises brought. A mark that covers that attempt too
   * overlaps the round, and may as well come second.
   */
  private mustGoAboveMarks({ id, placement }: RoundAttempt, entry: Entry | undefined, from: number): boolean {
    const wasInformed = this.group.informedIn === placement.view.formation;
    this.group.informedIn = placement.view.formation;
    if (wasInformed || !entry || entry.since < from) return false;
    return this.node.replica.marks.mayCover(id, entry.tags, entry.since, entry.isLease);
  }

  private resolve({ results }: Proposal, accepting: Accepting): void {
    for (let index = 0; index < this.jobs.length; index++) this.jobs[index].resolve(results[index], accepting);
    this.onEnd();
  }

  private reject(error: Error): void {
    for (const [index, job] of this.jobs.entries()) {
      job.reject(this.mayHaveChanged(index) ? new OutcomeUnknownError(error.message) : error);
    }
    this.onEnd();
  }

  private mayHaveChanged(index: number): boolean {
    return this.proposals.some((proposal) => proposal.changes[index]);
  }

  private isTraceLost({ horizon }: Lineage, placement: Placement): boolean {
    const first = this.proposals.find(({ changes }) => changes.includes(true));
    if (!first) return false;
    return horizon >= first.ballot || isResetBetween(first.placement, placement, this.ids.hashes[0]);
  }

  private apply(
    { entry, lineage }: Basis,
    from: number,
    { placement, ballot }: RoundAttempt,
  ): [Entry | undefined, Proposal] {
    const origin = this.node.membership.self.id;
    const proposal: Proposal = { placement, ballot, results: [], changes: [] };
    const step: Step = {
      revision: from,
      origin,
      horizon: lineage.horizon,
      isPurged: (tags, since) => this.node.replica.marks.covers(this.id, tags, since),
      hasApplied: (firstTry) => includes(lineage, writeOf(origin), firstTry),
    };
    for (const { update } of this.jobs) {
      const [next, result] = update(entry, step);
      proposal.results.push(result);
      proposal.changes.push(next !== entry);
      entry = next;
      step.revision++;
    }
    return [entry, proposal];
  }

  private acceptOf(
    { id, ballot }: RoundAttempt,
    entry: Entry | undefined,
    value: Uint8Array | null,
    { applied, horizon }: Lineage,
    keepsDeadlineOf: number,
    elapsedMs: number,
  ): Accept {
    const { revision = 0, since = 0, isLease = false, tags = NO_TAGS, ttlMs = 0 } = entry ?? {};
    return {
      kind: 'accept',
      id,
      ballot,
      origin: entry?.origin ?? this.node.membership.self.id,
      value,
      meta: encodeMetadata({ tags, firstTry: 0, agreed: { revision, since, isLease, applied, horizon } }),
      ttlMs: keepsDeadlineOf === 0 ? ttlMs : ttlAfter(ttlMs, elapsedMs),
      keepsDeadlineOf,
      wasHeard: false,
    };
  }

  private async fetchValue(
    { placement, route, id }: RoundAttempt,
    answers: (Held | undefined)[],
    source: Held,
  ): Promise<Uint8Array | undefined> {
    const isSame = (held: Held | null | undefined): boolean =>
      held?.version === source.version && held.origin === source.origin;
    const member = route.members[route.preference.find((at) => isSame(answers[at])) as number];
    const fetch: Fetch = { fence: fenceFor(placement, member), id };
    const held = await this.network
      .call<Held | null>(member.address, 'round.fetch', fetch, FETCH_CALL)
      .catch(() => null);
    return (isSame(held) && held?.value) || undefined;
  }

  private releaseHold({ node, id, placement, route, reachable, ballot }: RoundAttempt): void {
    const motion: Yield = { kind: 'yield', id, ballot };
    for (const [place, member] of route.members.entries()) {
      if (place === route.selfAt) node.replica.promises.endHold(id, ballot);
      else if (reachable & (1 << place)) node.outbox(placement, member).motion(motion, UNHEARD, place);
    }
  }
}
