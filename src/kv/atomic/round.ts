// A round is Paxos on one key, with versions as ballots: a majority promises and tells what it holds, the updates run
// on the newest of that, and a majority accepts the result. Even a round that changes nothing writes back what it saw,
// so that no later round can see otherwise.

import { OutcomeUnknownError } from '../../base/errors.js';
import { IdList } from '../../base/id-list.js';
import { fenceFor } from '../../cluster/fence.js';
import type { CallOptions, Network } from '../../cluster/network.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import type { Member } from '../../cluster/types.js';
import { DEADLINE_MS, INLINE_VALUE_BYTES, REQUEST_MS } from '../limits.js';
import type { Pending } from '../local/acknowledger.js';
import { encodeMetadata, NO_TAGS } from '../metadata.js';
import { type Context, Group, ONLY_KEY, type Request } from '../quorum/attempt.js';
import type { Indexes } from '../types.js';
import type { Accept, Held, Prepare, PrepareReply } from './acceptor.js';
import { type Basis, basisOf, includes, type Lineage, roundOf, withApplied, writeOf } from './basis.js';
import { poll } from './poll.js';
import type { Entry, Step, Update } from './updates.js';

const SMALL_CALL = { timeoutMs: DEADLINE_MS };
const LARGE_CALL = { timeoutMs: DEADLINE_MS, bulk: true };
/** Another node holds the key for about two round trips. */
const BUSY_WAIT_MS_MAX = 6;

export interface Job {
  update: Update<unknown>;
  /** A plain write, which may be made again when nobody can tell whether it took effect. */
  isRepeatable: boolean;
  queuedAtMs: number;
  resolve(result: unknown): void;
  reject(error: Error): void;
}

/** One try at a round, with one ballot in one view. */
interface Attempt {
  placement: Placement;
  route: RankedRoute;
  reachable: number;
  ballot: number;
  /** The places whose promises have arrived. */
  promised: number;
}

interface Proposal {
  ballot: number;
  results: unknown[];
  changes: boolean[];
}

/** Runs some updates of one key as one step, and never applies them twice. */
export class Round implements Request {
  readonly consistency = 'quorum';
  readonly startedAtMs: number;
  readonly ids: IdList;
  private readonly group = new Group(this, ONLY_KEY);
  /** Sent, but not known to be accepted. A later attempt finds out from the record's lineage. */
  private proposals: Proposal[] = [];
  private formation = '';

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
    const from = this.node.versions.next();
    const attempt = { placement, route, reachable, ballot: from + this.jobs.length, promised: 0 };
    this.node.versions.observe(attempt.ballot);
    this.run(attempt, from).catch((error: Error) => this.reject(error));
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

  private async run(attempt: Attempt, from: number): Promise<void> {
    const { runtime, membership } = this.node;
    const preparedAtMs = runtime.nowMs();
    const prepared = await this.prepare(attempt, from);
    if (typeof prepared === 'string') {
      this.giveWay(attempt, prepared === 'contended');
      return;
    }
    const { basis, answers } = prepared;
    const me = roundOf(membership.self.id);
    const earlier = this.proposals.find(({ ballot }) => includes(basis.lineage, me, ballot));
    if (!earlier && this.isTraceLost(basis.lineage, attempt.placement)) {
      this.releaseHold(attempt);
      this.reject(new OutcomeUnknownError('the key was evicted or replaced while its owners were being asked again'));
      return;
    }
    const [entry, proposal] = earlier ? [basis.entry, earlier] : this.apply(basis, from, attempt.ballot);
    const lineage = earlier ? basis.lineage : withApplied(basis.lineage, me, attempt.ballot);
    const value = entry && (entry.value ?? (await this.fetchValue(attempt, answers, basis.source as Held)));
    if (entry && !value) {
      this.giveWay(attempt, false);
      return;
    }
    if (!earlier) this.proposals.push(proposal);
    this.formation = attempt.placement.view.formation;
    const ttlMs = entry?.isSameLife && entry.ttlMs > 0 ? entry.ttlMs - (runtime.nowMs() - preparedAtMs) : undefined;
    const next = entry && {
      ...entry,
      value,
      ttlMs: ttlMs === undefined ? entry.ttlMs : Math.max(ttlMs, Number.MIN_VALUE),
    };
    if (!(await this.accept(attempt, next, lineage, basis.source))) {
      this.node.tryLater(this.group, 'too few owners accepted');
      return;
    }
    for (const [index, job] of this.jobs.entries()) job.resolve(proposal.results[index]);
    this.onEnd();
  }

  private isTraceLost({ horizon }: Lineage, { view }: Placement): boolean {
    const isAtStake = this.jobs.some((job, index) => !job.isRepeatable && this.mayHaveChanged(index));
    return isAtStake && (view.formation !== this.formation || horizon >= this.proposals[0].ballot);
  }

  private call<Reply>(
    attempt: Attempt,
    place: number,
    method: string,
    fields: object,
    options: CallOptions,
  ): Promise<Reply> {
    const member = attempt.route.members[place];
    const request = { fence: fenceFor(attempt.placement, member), id: this.id, ballot: attempt.ballot, ...fields };
    return this.network.call<Reply>(member.address, method, request, options);
  }

  private async prepare(
    attempt: Attempt,
    from: number,
  ): Promise<{ basis: Basis; answers: (Held | undefined)[] } | 'contended' | 'failed'> {
    const { runtime, membership, versions, replica } = this.node;
    const { route } = attempt;
    const answers: (Held | undefined)[] = [];
    let isContended = false;
    const ask = async (place: number): Promise<boolean> => {
      const { address, incarnation } = route.members[place];
      const fields: Partial<Prepare> = {
        from,
        proposer: membership.self.incarnation,
        heardUpTo: replica.marks.heardFrom(incarnation),
      };
      const reply = await this.call<PrepareReply>(attempt, place, 'round.prepare', fields, SMALL_CALL);
      if (reply === null) membership.contacts.probe(address);
      else if (typeof reply !== 'object') {
        isContended = true;
        if (reply !== 'busy') versions.observe(reply);
      } else {
        replica.marks.hear(incarnation, reply.news);
        attempt.promised |= 1 << place;
        if (route.ownerMask & (1 << place)) answers[place] = reply.held;
        return true;
      }
      return false;
    };
    const basis = (): Basis => basisOf(this.id, answers.filter(Boolean) as Held[], route.ownersNeeded, replica.marks);
    if (!(await poll(runtime, route, attempt.reachable, ask, () => basis().isInDoubt))) {
      return isContended ? 'contended' : 'failed';
    }
    const found = basis();
    // Taking the value for a miss would restart a counter that an owner which was merely busy could vouch for.
    return found.isInDoubt && isContended ? 'contended' : { basis: found, answers };
  }

  private apply(basis: Basis, from: number, ballot: number): [Entry | undefined, Proposal] {
    const origin = this.node.membership.self.id;
    const proposal: Proposal = { ballot, results: [], changes: [] };
    let { entry } = basis;
    for (const [index, { update }] of this.jobs.entries()) {
      const step: Step = {
        revision: from + index,
        origin,
        isPurged: (tags, since) => this.node.replica.marks.covers(this.id, tags, since),
        hasApplied: (firstTry) => includes(basis.lineage, writeOf(origin), firstTry),
      };
      const [next, result] = update(entry, step);
      proposal.results.push(result);
      proposal.changes.push(next !== entry);
      entry = next;
    }
    return [entry, proposal];
  }

  private async fetchValue(
    attempt: Attempt,
    answers: (Held | undefined)[],
    source: Held,
  ): Promise<Uint8Array | undefined> {
    const isSame = (held: Held | null | undefined): boolean =>
      held?.version === source.version && held.origin === source.origin;
    const place = attempt.route.preference.find((at) => isSame(answers[at])) as number;
    const held = await this.call<Held | null>(attempt, place, 'round.fetch', {}, LARGE_CALL).catch(() => null);
    return (isSame(held) && held?.value) || undefined;
  }

  private async accept(
    attempt: Attempt,
    entry: Entry | undefined,
    lineage: Lineage,
    source: Held | undefined,
  ): Promise<boolean> {
    const { runtime, membership } = this.node;
    const { revision = 0, since = 0, isLease = false, tags = NO_TAGS } = entry ?? {};
    const fields: Partial<Accept> = {
      origin: entry?.origin ?? membership.self.id,
      value: entry?.value ?? null,
      meta: encodeMetadata({ tags, firstTry: 0, agreed: { revision, since, isLease, ...lineage } }),
      ttlMs: entry?.ttlMs ?? 0,
      keepsDeadlineOf: entry?.isSameLife && source ? source.version : 0,
    };
    const options = (entry?.value?.length ?? 0) > INLINE_VALUE_BYTES ? LARGE_CALL : SMALL_CALL;
    const sentAtMs = runtime.nowMs();
    const { placement, route } = attempt;
    const isGrantor = placement.selfIndex >= 0;
    const accepted = new Set<Member>();
    let open = attempt.reachable;
    let pending: Pending | undefined;
    const ask = async (place: number): Promise<boolean> => {
      const request = { ...fields, isGrantor, wasHeard: (attempt.promised & (1 << place)) !== 0 };
      const isAccepted = await this.call<boolean>(attempt, place, 'round.accept', request, options).catch(() => false);
      open &= ~(1 << place);
      if (isAccepted) accepted.add(route.members[place]);
      pending?.[isAccepted ? 'has' : 'lacks'](route.members[place]);
      return isAccepted;
    };
    if (!(await poll(runtime, route, attempt.reachable, ask))) return false;
    return new Promise((resolve) => {
      const behind = route.isAtRest ? route.members.filter((member) => !accepted.has(member)) : [];
      pending = this.node.acknowledger.acknowledge({ placement, sentAtMs, behind, ids: () => [this.id] }, resolve);
      for (const [place, member] of route.members.entries()) if (!(open & (1 << place))) pending?.lacks(member);
    });
  }

  private releaseHold(attempt: Attempt): void {
    for (let place = 0; place < attempt.route.members.length; place++) {
      if (attempt.reachable & (1 << place)) this.call(attempt, place, 'round.yield', {}, SMALL_CALL).catch(() => {});
    }
  }

  private giveWay(attempt: Attempt, isContended: boolean): void {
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
}
