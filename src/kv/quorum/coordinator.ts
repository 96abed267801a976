import { UnavailableError } from '../../base/errors.js';
import { partitionOf } from '../../base/ids.js';
import { ignore, type Runtime } from '../../base/runtime.js';
import { fenceFor } from '../../cluster/fence.js';
import type { Membership } from '../../cluster/membership.js';
import type { Network } from '../../cluster/network.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import type { Member } from '../../cluster/types.js';
import type { VersionClock } from '../../cluster/versions.js';
import { Proposer } from '../atomic/proposer.js';
import type { Update } from '../atomic/updates.js';
import { OUTAGE_PATIENCE_MS, REQUEST_MS } from '../limits.js';
import { NO_TAGS } from '../metadata.js';
import type { Consistency, Found, ReplicatedValues } from '../types.js';
import { type Context, isEnough, type Request } from './attempt.js';
import { COUNT_USE, WANT_VALUE } from './messages.js';
import { Outbox } from './outbox.js';
import { Read } from './read.js';
import type { Replica } from './replica.js';
import { Write } from './write.js';

const BACKOFF_MS_MAX = 50;

/** Runs reads and writes for any key, attempt after attempt, until one succeeds or the request's time is up. */
export class Coordinator implements ReplicatedValues, Context {
  readonly writes = { attempted: 0, acknowledged: 0 };
  readonly quorumFailures = { reads: 0, writes: 0 };
  private readonly outboxes = new WeakMap<Member, Outbox>();
  private outboxesFor: Placement | undefined;
  private readonly createdAtMs: number;
  private readonly proposer: Proposer;

  constructor(
    readonly runtime: Runtime,
    private readonly network: Network,
    readonly membership: Membership,
    readonly replica: Replica,
    readonly versions: VersionClock,
  ) {
    this.createdAtMs = runtime.nowMs();
    this.proposer = new Proposer(this, network);
  }

  read(id: string, consistency: Consistency, valueBytesMax?: number): Promise<Found | undefined> {
    return this.look(id, WANT_VALUE | COUNT_USE, consistency, valueBytesMax);
  }

  head(id: string, consistency: Consistency): Promise<Found | undefined> {
    return this.look(id, 0, consistency);
  }

  write(
    id: string,
    value: Uint8Array | null,
    ttlMs: number,
    consistency: Consistency,
    tags = NO_TAGS,
  ): Promise<number> {
    return new Promise((resolve, reject) => {
      const nowMs = this.runtime.nowMs();
      this.writes.attempted++;
      const acknowledge = (version: number): void => {
        this.writes.acknowledged++;
        resolve(version);
      };
      const fail = (error: unknown): void => reject(this.noteFailure('writes', error));
      this.begin(new Write(this, id, value, ttlMs, tags, consistency, nowMs, acknowledge, fail), nowMs);
    });
  }

  delete(id: string, consistency: Consistency): Promise<number> {
    return this.write(id, null, 0, consistency);
  }

  update<Result>(id: string, update: Update<Result>, isRepeatable = false): Promise<Result> {
    this.writes.attempted++;
    const result = this.proposer.update(id, update, isRepeatable);
    result.then(
      () => this.writes.acknowledged++,
      (error: unknown) => this.noteFailure('writes', error),
    );
    return result;
  }

  /** A round that changes nothing, and so writes the key back above all that its owners hold. It may fail unseen. */
  reaffirm(id: string): void {
    this.proposer.update(id, (entry) => [entry, undefined], true).catch(ignore);
  }

  private noteFailure(kind: 'reads' | 'writes', error: unknown): unknown {
    if (error instanceof UnavailableError) this.quorumFailures[kind]++;
    return error;
  }

  private look(
    id: string,
    flags: number,
    consistency: Consistency,
    valueBytesMax?: number,
  ): Promise<Found | undefined> {
    return new Promise((resolve, reject) => {
      const nowMs = this.runtime.nowMs();
      const fail = (error: unknown): void => reject(this.noteFailure('reads', error));
      this.begin(new Read(this, id, flags, consistency, nowMs, resolve, fail, undefined, valueBytesMax), nowMs);
    });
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
        marks: this.replica.marks,
        turnedAway: () => this.membership.contacts.probe(member.address),
      });
      if (placement === this.outboxesFor) this.outboxes.set(member, outbox);
    }
    return outbox;
  }

  tryNow(request: Request): void {
    const nowMs = this.runtime.nowMs();
    if (request.attempts <= 2 && nowMs - request.startedAtMs < REQUEST_MS) this.begin(request, nowMs);
    else this.tryLater(request, 'other writes kept getting ahead of this one');
  }

  tryLater(request: Request, cause: string, patienceMs = REQUEST_MS): void {
    if (this.runtime.nowMs() - request.startedAtMs >= patienceMs) {
      request.reject(new UnavailableError(cause));
      return;
    }
    const backoffMs = Math.min(2 ** request.attempts, BACKOFF_MS_MAX) * (0.5 + this.runtime.random() / 2);
    this.runtime.after(backoffMs, () => this.begin(request, this.runtime.nowMs()));
  }

  private begin(request: Request, nowMs: number): void {
    request.attempts++;
    const { placement, connected, diverged } = this.membership;
    if (!placement || diverged) {
      // A node that has just started is about to be in a cluster, and its first callers should not see an error.
      const patienceMs = nowMs - this.createdAtMs < REQUEST_MS ? REQUEST_MS : OUTAGE_PATIENCE_MS;
      this.tryLater(request, 'this node has not joined a cluster yet', patienceMs);
      return;
    }
    if (placement !== this.outboxesFor) {
      this.outboxesFor = placement;
      for (const member of placement.view.members) this.outboxes.delete(member);
    }
    const route = placement.routes[partitionOf(request.id, placement.routes.length)];
    const reachable = this.reachableIn(route);
    if (!connected && request.consistency !== 'one') {
      this.tryLater(request, 'this node cannot reach a majority of the cluster', OUTAGE_PATIENCE_MS);
    } else if (!isEnough(route, reachable, request.consistency)) {
      this.tryLater(request, "too few of the key's owners can be reached", OUTAGE_PATIENCE_MS);
    } else {
      request.attempt(placement, route, reachable, nowMs);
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
