import type { Log } from '../base/log.js';
import { type Runtime, sleep } from '../base/runtime.js';
import type { Membership } from '../cluster/membership.js';
import type { Placement } from '../cluster/placement.js';
import { fetchersOf, isLost } from '../cluster/view.js';
import type { Replicated } from './types.js';

/** About this many entries move at a time. Nearly empty partitions cost only round trips, so several go together. */
const ENTRIES_AT_ONCE = 1024;
/** Those that begin together are handled in one turn, which clients wait for. With 64, requests took twice as long. */
const PARTITIONS_AT_ONCE = { least: 2, most: 12 };
const RETRY_MS = 50;

/** Fetches the partitions that a view moves to this node, and says so when it holds them all. */
export class CatchUp {
  readonly counts = { partitions: 0, entries: 0 };
  private running: { placement: Placement; left: number } | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly membership: Membership,
    private readonly kinds: () => readonly Pick<Replicated, 'catchUp'>[],
    private readonly log: Log,
  ) {}

  get partitionsLeft(): number {
    return this.running?.left ?? 0;
  }

  stop(): void {
    this.running = undefined;
  }

  /** Each view starts over: writes in the last one need not have reached this node. What it holds is not moved again. */
  async begin(placement: Placement): Promise<void> {
    const { view, selfIndex } = placement;
    const queue = [...view.owners.keys()].filter(
      (partition) => fetchersOf(view, partition).includes(selfIndex) && !isLost(view.owners[partition]),
    );
    const run = { placement, left: queue.length };
    this.running = run;
    if (queue.length === 0) return;

    const startedAtMs = this.runtime.nowMs();
    const partitions = queue.length;
    const working = new Set<Promise<void>>();
    let meanEntries = ENTRIES_AT_ONCE / PARTITIONS_AT_ONCE.least;
    const work = async (partition: number): Promise<void> => {
      const entries = await this.fetch(placement, partition);
      if (entries === undefined) {
        await sleep(this.runtime, RETRY_MS);
        queue.push(partition);
      } else {
        run.left--;
        this.counts.partitions++;
        this.counts.entries += entries;
        meanEntries += (entries - meanEntries) / 4;
      }
    };
    while (run.left > 0 && this.running === run) {
      const { least, most } = PARTITIONS_AT_ONCE;
      const room = Math.max(least, Math.min(most, Math.round(ENTRIES_AT_ONCE / meanEntries))) - working.size;
      for (const partition of queue.splice(0, room)) {
        const job: Promise<void> = work(partition).finally(() => working.delete(job));
        working.add(job);
      }
      await Promise.race(working);
    }
    if (this.running !== run) return;
    this.log.info({ view: view.number, partitions, ms: Math.round(this.runtime.nowMs() - startedAtMs) }, 'caught up');
    this.membership.caughtUp(placement);
  }

  /** The number of entries, or undefined if it must be tried again. */
  private async fetch(placement: Placement, partition: number): Promise<number | undefined> {
    const { members, ownerMask, selfAt } = placement.routes[partition];
    const sources = members.filter(
      (member, place) => ownerMask & (1 << place) && place !== selfAt && this.membership.isReachable(member),
    );
    const results = await Promise.allSettled(this.kinds().map((kind) => kind.catchUp(partition, sources)));
    let entries = 0;
    for (const result of results) {
      if (result.status === 'rejected') {
        this.log.debug({ partition, cause: String(result.reason) }, 'a partition will be fetched again');
        return undefined;
      }
      entries += result.value;
    }
    return entries;
  }
}
