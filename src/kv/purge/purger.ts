import { UnavailableError } from '../../base/errors.js';
import { Pacer } from '../../base/pacer.js';
import { sleep } from '../../base/runtime.js';
import type { Placement } from '../../cluster/placement.js';
import { type Consistency, isQuorum } from '../../cluster/tally.js';
import type { Member } from '../../cluster/types.js';
import type { Store } from '../../store/types.js';
import { LEASE_TTL_MS_MAX, OUTAGE_PATIENCE_MS, REQUEST_MS } from '../limits.js';
import type { Pending } from '../local/acknowledger.js';
import type { Context } from '../quorum/attempt.js';
import type { MarkExchange } from './exchange.js';
import type { Mark } from './marks.js';

const RETRY_MS = 25;
/** A sweep reads every record, so one serves all the purges of this long. */
const SWEEP_GAP_MS = 10_000;
/** A mark outlives any refill lease that began before it, since the loader's write is judged against it. */
const MARK_LIFE_MS = LEASE_TTL_MS_MAX + 2 * REQUEST_MS;
const MARKS_PER_OFFER = 1000;

function reachesEveryPartition(
  placement: Placement,
  consistency: Consistency,
  has: (member: Member) => boolean,
): boolean {
  return [...new Set(placement.routes)].every((route) => {
    const mask = route.members.reduce((bits, member, place) => (has(member) ? bits | (1 << place) : bits), 0);
    return isQuorum(route, mask, consistency);
  });
}

/** Makes purges, frees the records that they cover, and lets a mark go once no member can hold such a record. */
export class Purger {
  private stopped = false;

  constructor(
    private readonly node: Context,
    private readonly store: Store,
    private readonly exchange: MarkExchange,
  ) {}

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
        throw new UnavailableError(`a purge needs ${needed} the owners of every key; it may have taken effect in part`);
      }
    }
  }

  async run(): Promise<void> {
    while (!this.stopped) {
      await sleep(this.node.runtime, SWEEP_GAP_MS);
      await this.sweep();
      await this.spread();
      await this.retire();
    }
  }

  stop(): void {
    this.stopped = true;
  }

  /** Any member may read locally, so each must have the mark or have lost its grant. */
  private async commit(placement: Placement, name: string, consistency: Consistency): Promise<boolean> {
    const { runtime, versions, replica, acknowledger } = this.node;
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

  /** A purge that failed half-way leaves its mark on few nodes, which would then miss keys that the others serve. */
  private async spread(): Promise<void> {
    const { placement } = this.node.membership;
    const news = [...this.node.replica.marks.known].filter(([, mark]) => !mark.spread);
    while (placement && news.length > 0 && !this.stopped) {
      const some = news.splice(0, MARKS_PER_OFFER);
      const marks = some.map(([name, { version }]): Mark => [name, version]);
      const members = placement.view.members.filter((member) => this.node.membership.isReachable(member));
      const receipts = await Promise.all(members.map((member) => this.exchange.offer(placement, member, marks)));
      // A member that was away learns from its first reads what a majority knows.
      const isSpread = this.node.membership.connected && !receipts.includes(undefined);
      for (const [, mark] of some) mark.spread = isSpread;
    }
  }

  /** A majority is not enough: an owner with an older, untagged record would vouch for the tagged one of a straggler. */
  private async retire(): Promise<void> {
    const { membership, replica, runtime, versions } = this.node;
    const { placement } = membership;
    if (!placement?.view.members.every((member) => membership.isReachable(member))) return;
    const aged = [...replica.marks.known]
      .filter(([, mark]) => mark.swept && runtime.nowMs() - mark.learnedAtMs >= MARK_LIFE_MS)
      .map(([name, { version }]): Mark => [name, version]);
    while (aged.length > 0 && !this.stopped) {
      const marks = aged.splice(0, MARKS_PER_OFFER);
      const receipts = await Promise.all(
        placement.view.members.map((member) => this.exchange.offer(placement, member, marks)),
      );
      // A round from before the purge could still be on its way, with a value that only the mark tells from a new one.
      replica.promises.raiseFloor(versions.next());
      replica.marks.retire(marks.filter((_, index) => receipts.every((receipt) => receipt?.swept[index])));
    }
  }
}
