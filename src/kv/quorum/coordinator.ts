import { UnavailableError } from '../../base/errors.js';
import { IdList } from '../../base/id-list.js';
import { hashId } from '../../base/ids.js';
import { ignore, type Runtime } from '../../base/runtime.js';
import { fenceFor } from '../../cluster/fence.js';
import type { Membership } from '../../cluster/membership.js';
import type { Network } from '../../cluster/network.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { isQuorum } from '../../cluster/tally.js';
import type { Member } from '../../cluster/types.js';
import type { VersionClock } from '../../cluster/versions.js';
import { Proposer } from '../atomic/proposer.js';
import { keep, type Update } from '../atomic/updates.js';
import { PromisedRead } from '../found.js';
import { OUTAGE_PATIENCE_MS, REQUEST_MS } from '../limits.js';
import type { Acknowledger } from '../local/acknowledger.js';
import { readLocally } from '../local/read.js';
import type {
  Consistency,
  Content,
  Found,
  Indexes,
  ReadMode,
  ReadSink,
  ReplicatedValues,
  TrafficObserver,
  WriteSink,
} from '../types.js';
import { type Context, Group, ONLY_KEY } from './attempt.js';
import { groupByRoute, routeOf } from './grouping.js';
import { Outbox } from './outbox.js';
import { Read } from './read.js';
import type { Replica } from './replica.js';
import { Write } from './write.js';

const BACKOFF_MS_MAX = 50;

/** Runs reads and writes for any keys, attempt after attempt, until one succeeds or the request's time is up. */
export class Coordinator implements ReplicatedValues, Context {
  readonly lookups = { hits: 0, misses: 0 };
  readonly reads = { local: 0, quorum: 0 };
  readonly writes = { attempted: 0, acknowledged: 0 };
  readonly quorumFailures = { reads: 0, writes: 0 };
  traffic: TrafficObserver | undefined = undefined;
  private readonly outboxes = new Map<Member, Outbox>();
  private outboxesFor: Placement | undefined;
  private readonly createdAtMs: number;
  private readonly proposer: Proposer;

  constructor(
    readonly runtime: Runtime,
    private readonly network: Network,
    readonly membership: Membership,
    readonly replica: Replica,
    readonly versions: VersionClock,
    readonly acknowledger: Acknowledger,
  ) {
    this.createdAtMs = runtime.nowMs();
    this.proposer = new Proposer(this, network);
  }

  readMany(ids: IdList, indexes: Indexes, mode: ReadMode, consistency: Consistency, sink: ReadSink): void {
    const nowMs = this.runtime.nowMs();
    const traffic = mode === 'get' && indexes.length > 0 ? this.traffic?.of(ids) : undefined;
    const read = new Read(this, ids, mode, consistency, nowMs, sink, indexes.length, traffic);
    const { placement, diverged } = this.membership;
    const rest = placement && !diverged ? readLocally(read, indexes, placement, nowMs) : indexes;
    if (indexes.length === 0) sink.done();
    else if (rest.length > 0) this.begin(new Group(read, rest), nowMs);
  }

  writeMany(
    ids: IdList,
    indexes: Indexes,
    contents: readonly Content[],
    consistency: Consistency,
    sink: WriteSink,
  ): void {
    const nowMs = this.runtime.nowMs();
    const write = new Write(this, ids, contents, consistency, nowMs, sink, indexes.length);
    this.writes.attempted += indexes.length;
    if (indexes.length > 0) this.traffic?.of(ids).wrote(ids, indexes);
    if (indexes.length === 0) sink.done();
    else this.begin(new Group(write, indexes), nowMs);
  }

  head(id: string, consistency: Consistency): Promise<Found | undefined> {
    return new Promise((resolve, reject) =>
      this.readMany(IdList.of([id]), ONLY_KEY, 'head', consistency, new PromisedRead(resolve, reject)),
    );
  }

  update<Result>(id: string, update: Update<Result>, consistency: Consistency = 'quorum'): Promise<Result> {
    this.writes.attempted++;
    this.traffic?.updated(id);
    const result = this.propose(id, update, consistency);
    result.then(
      () => this.writes.acknowledged++,
      (error: unknown) => error instanceof UnavailableError && this.quorumFailures.writes++,
    );
    return result;
  }

  propose<Result>(id: string, update: Update<Result>, consistency: Consistency): Promise<Result> {
    return consistency === 'all' ? this.proposer.updateOnAll(id, update) : this.proposer.update(id, update);
  }

  lacksAnOwnerOf(id: string): boolean {
    const { placement } = this.membership;
    const route = placement && routeOf(placement, hashId(id));
    return route !== undefined && !isQuorum(route, this.reachableIn(route), 'all');
  }

  /** A round that changes nothing, and so writes the key back above all that its owners hold. It may fail unseen. */
  reaffirm(id: string): void {
    this.proposer.update(id, keep).catch(ignore);
  }

  /** Reads keys that other nodes ask this one for, which confirms its copies. */
  confirm(ids: readonly string[]): void {
    const sink = { wants: () => false, hit: ignore, miss: ignore, fail: ignore, done: ignore };
    this.readMany(IdList.of(ids), [...ids.keys()], 'head', 'quorum', sink);
  }

  outbox(placement: Placement, member: Member): Outbox {
    let outbox = placement === this.outboxesFor ? this.outboxes.get(member) : undefined;
    if (!outbox) {
      outbox = new Outbox({
        runtime: this.runtime,
        network: this.network,
        address: member.address,
        fence: fenceFor(placement, member),
        origin: this.membership.self.id,
        isGrantor: placement.selfIndex >= 0,
        marks: this.replica.marks,
        turnedAway: () => this.membership.contacts.probe(member.address),
      });
      if (placement === this.outboxesFor) this.outboxes.set(member, outbox);
    }
    return outbox;
  }

  tryNow(group: Group): void {
    const nowMs = this.runtime.nowMs();
    if (group.attempts <= 2 && nowMs - group.request.startedAtMs < REQUEST_MS) this.begin(group, nowMs);
    else this.tryLater(group, 'other writes kept getting ahead of this one');
  }

  tryLater(group: Group, cause: string, patienceMs = REQUEST_MS): void {
    if (this.runtime.nowMs() - group.request.startedAtMs >= patienceMs) {
      group.request.fail(group.indexes, new UnavailableError(cause));
      return;
    }
    const backoffMs = Math.min(2 ** group.attempts, BACKOFF_MS_MAX) * (0.5 + this.runtime.random() / 2);
    this.runtime.after(backoffMs, () => this.begin(group, this.runtime.nowMs()));
  }

  private begin(group: Group, nowMs: number): void {
    group.attempts++;
    const { placement, diverged } = this.membership;
    if (!placement || diverged) {
      // A node that has just started is about to be in a cluster, and its first callers should not see an error.
      const patienceMs = nowMs - this.createdAtMs < REQUEST_MS ? REQUEST_MS : OUTAGE_PATIENCE_MS;
      this.tryLater(group, 'this node has not joined a cluster yet', patienceMs);
      return;
    }
    if (placement !== this.outboxesFor) {
      this.outboxesFor = placement;
      this.outboxes.clear();
    }
    if (group.indexes.length === 1) {
      this.attempt(group, placement, routeOf(placement, group.request.ids.hashes[group.indexes[0]]), nowMs);
      return;
    }
    for (const { route, indexes } of groupByRoute(placement, group)) {
      this.attempt(group.narrowedTo(indexes), placement, route, nowMs);
    }
  }

  private attempt(group: Group, placement: Placement, route: RankedRoute, nowMs: number): void {
    const { consistency } = group.request;
    const reachable = this.reachableIn(route);
    if (!this.membership.connected && consistency !== 'one') {
      this.tryLater(group, 'this node cannot reach a majority of the cluster', OUTAGE_PATIENCE_MS);
    } else if (!isQuorum(route, reachable, consistency)) {
      this.tryLater(group, "too few of the key's owners can be reached", OUTAGE_PATIENCE_MS);
    } else {
      group.request.attempt(group, placement, route, reachable, nowMs);
    }
  }

  private reachableIn({ members, selfAt }: RankedRoute): number {
    let mask = 0;
    for (let place = 0; place < members.length; place++) {
      if (place === selfAt || this.membership.isReachable(members[place])) mask |= 1 << place;
    }
    return mask;
  }
}
