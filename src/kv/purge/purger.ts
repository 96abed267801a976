import { OutcomeUnknownError } from '../../base/errors.js';
import { Pacer } from '../../base/pacer.js';
import { sleep } from '../../base/runtime.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { type Consistency, hasQuorum } from '../../cluster/tally.js';
import type { Member } from '../../cluster/types.js';
import type { Store } from '../../store/types.js';
import { LEASE_TTL_MS_MAX, OUTAGE_PATIENCE_MS, REQUEST_MS } from '../limits.js';
import type { Pending } from '../local/acknowledger.js';
import type { Context } from '../quorum/attempt.js';
import type { MarkExchange } from './exchange.js';
import type { Mark } from './marks.js';
import type { MarkRoom } from './room.js';

const RETRY_MS = 25;
/** A sweep reads every record, so one serves all the purges of this long. */
const SWEEP_GAP_MS = 10_000;
/** A mark outlives any refill lease that began before it, since the loader's write is judged against it. */
const MARK_LIFE_MS = LEASE_TTL_MS_MAX + 2 * REQUEST_MS;
const MARKS_PER_OFFER = 1000;

/** Thousands of partitions share a few routes. */
const distinctRoutes = new WeakMap<Placement, RankedRoute[]>();

function reachesEveryPartition(
  placement: Placement,
  consistency: Consistency,
  has: (member: Member) => boolean,
): boolean {
  const routes = distinctRoutes.get(placement) ?? [...new Set(placement.routes)];
  distinctRoutes.set(placement, routes);
  return routes.every((route) => hasQuorum(route, has, consistency));
}

/** Makes purges, frees the records that they cover, and lets a mark go once no member can hold such a record. */
export class Purger {
  private stopped = false;

  constructor(
    private readonly node: Context,
    private readonly store: Store,
    private readonly exchange: MarkExchange,
    private readonly room: MarkRoom,
  ) {}

  viewChanged(next: Placement | undefined, previous: Placement | undefined): void {
    const { marks } = this.node.replica;
    if (next && previous) marks.keepPeers(next.view.members);
    else marks.unsettle();
    this.room.noteProtocols();
  }

  /** A write of one mark to every partition: learn the versions in use from a majority of each, then go above them. */
  async purge(name: string, consistency: Consistency): Promise<void> {
    const { runtime, membership } = this.node;
    for (const startedAtMs = runtime.nowMs(); ; await sleep(runtime, RETRY_MS)) {
      const { placement, connected } = membership;
      const isPossible =
        placement &&
        connected &&
        reachesEveryPartition(placement, consistency, (member) => membership.isReachable(member));
      if (
        isPossible &&
        (await this.tellAll(placement, [], 'quorum')) &&
        (await this.commit(placement, name, consistency))
      )
        return;
      if (runtime.nowMs() - startedAtMs >= (isPossible ? REQUEST_MS : OUTAGE_PATIENCE_MS)) {
        const needed = consistency === 'all' ? 'all' : 'a majority of';
        throw new OutcomeUnknownError(
          `a purge needs ${needed} the owners of every key; it may have taken effect in part`,
        );
      }
    }
  }

  async run(): Promise<void> {
    while (!this.stopped) {
      await sleep(this.node.runtime, SWEEP_GAP_MS);
      this.room.noteProtocols();
      this.retire();
      await this.sweep();
      await this.settle();
    }
  }

  stop(): void {
    this.stopped = true;
  }

  /** Any member may read locally, so each must have the mark or have lost its grant. */
  private async commit(placement: Placement, name: string, consistency: Consistency): Promise<boolean> {
    const { runtime, versions, replica, acknowledger } = this.node;
    this.room.check(name);
    const mark: Mark = [name, versions.next()];
    const sentAtMs = runtime.nowMs();
    const behind = new Set(placement.view.members);
    let pending: Pending | undefined;
    replica.marks.add(mark);
    const onTold = (member: Member): void => {
      behind.delete(member);
      pending?.has(member);
    };
    if (!(await this.tellAll(placement, [mark], consistency, onTold))) return false;
    return new Promise((resolve) => {
      pending = acknowledger.acknowledge({ placement, sentAtMs, behind: [...behind] }, resolve);
    });
  }

  private tellAll(
    placement: Placement,
    marks: Mark[],
    consistency: Consistency,
    onTold?: (member: Member) => void,
  ): Promise<boolean> {
    const members = placement.view.members.filter((member) => this.node.membership.isReachable(member));
    const told = new Set<Member>();
    let open = members.length;
    return new Promise((resolve) => {
      for (const member of members) {
        void this.exchange.offer(placement, member, marks).then((receipt) => {
          if (receipt) onTold?.(member);
          if (receipt?.leased) told.add(member);
          if (reachesEveryPartition(placement, consistency, (each) => told.has(each))) resolve(true);
          else if (--open === 0) resolve(false);
        });
      }
    });
  }

  private async sweep(): Promise<void> {
    const { marks } = this.node.replica;
    const { values, partitionCount } = this.store;
    const due = [...marks.known.values()].filter((mark) => !mark.swept);
    if (due.length === 0) return;
    const { runtime } = this.node;
    const pacer = new Pacer(runtime, runtime.nowMs() + SWEEP_GAP_MS);
    for (let partition = 0; partition < partitionCount; partition++) {
      const covered: string[] = [];
      values.scan(partition, (id, version, live, _size, _origin, meta) => {
        if (live && marks.coversRecord(id, version, meta)) covered.push(id);
      });
      // No pause before this, or it could drop a value that was written since.
      for (const id of covered) values.forget(id);
      if (pacer.isSliceOver()) await pacer.pause();
      if (this.stopped) return;
    }
    for (const mark of due) mark.swept = true;
  }

  /**
   * Offers the swept marks to the members, until all have swept them. This also spreads the mark of a purge that failed.
   * A majority is not enough. A and B take a tagged write that C misses, the tag is purged, and only B and C sweep. If
   * the mark then went, C's older, untagged record would vouch for A's purged one.
   */
  private async settle(): Promise<void> {
    const { membership, replica, versions } = this.node;
    const { placement } = membership;
    const open = [...replica.marks.known.values()].filter((mark) => mark.swept && mark.settledAt === 0);
    while (placement && open.length > 0 && !this.stopped) {
      const some = open.splice(0, MARKS_PER_OFFER);
      const marks = some.map(({ name, version }): Mark => [name, version]);
      const receipts = await Promise.all(
        this.mustSweep(placement).map((member) =>
          membership.isReachable(member) ? this.exchange.offer(placement, member, marks) : undefined,
        ),
      );
      if (membership.placement !== placement) return;
      const version = versions.next();
      for (const [at, mark] of some.entries()) {
        // Another node may reach a member that this one does not.
        const isSettled = receipts.every((each) => each?.swept[at]) || receipts.some((each) => each?.settled?.[at]);
        if (isSettled) mark.settledAt = version;
      }
    }
  }

  private mustSweep(placement: Placement): readonly Member[] {
    return placement.view.members;
  }

  private retire(): void {
    const { replica, runtime } = this.node;
    // A node of the first release keeps all its marks while a member is away, and merges them once they are too many.
    // This node keeps its own too, so that its room fills up first and it refuses further purges.
    if (this.room.mayHaveFirstRelease && this.room.absent.length > 0) return;
    const learnedByMs = runtime.nowMs() - MARK_LIFE_MS;
    const done = [...replica.marks.known.values()].filter(
      (mark) => mark.settledAt > 0 && mark.learnedAtMs <= learnedByMs,
    );
    if (done.length === 0) return;
    // A round from before the purge could still be on its way, with a value that only the mark tells from a new one.
    replica.promises.raiseFloor(done.reduce((highest, mark) => Math.max(highest, mark.settledAt), 0));
    replica.marks.retire(done);
  }
}
