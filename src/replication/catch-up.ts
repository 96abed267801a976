import type { Membership } from '../cluster/membership.js';
import type { Placement } from '../cluster/placement.js';
import { fetchersOf, isLost } from '../cluster/view.js';
import { type Log, type Runtime, sleep } from '../store/runtime.js';
import type { Replicated } from './types.js';

const PARTITIONS_AT_ONCE = 8;
const RETRY_MS = 50;

/** Fetches the partitions that a view moves to this node, and says so when it holds them all. */
export class CatchUp {
  private running: { placement: Placement; left: number } | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly membership: Membership,
    private readonly kinds: readonly Replicated[],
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
    const work = async (): Promise<void> => {
      for (let next = queue.shift(); next !== undefined && this.running === run; next = queue.shift()) {
        if (await this.fetch(placement, next)) {
          run.left--;
        } else {
          queue.push(next);
          await sleep(this.runtime, RETRY_MS);
        }
      }
    };
    await Promise.all(Array.from({ length: PARTITIONS_AT_ONCE }, work));
    if (this.running !== run) return;
    this.log.info({ view: view.number, partitions, ms: Math.round(this.runtime.nowMs() - startedAtMs) }, 'caught up');
    this.membership.caughtUp(placement);
  }

  private async fetch(placement: Placement, partition: number): Promise<boolean> {
    const { members, ownerMask, selfAt } = placement.routes[partition];
    const sources = members.filter(
      (member, place) => ownerMask & (1 << place) && place !== selfAt && this.membership.isReachable(member),
    );
    const results = await Promise.allSettled(this.kinds.map((kind) => kind.catchUp(partition, sources)));
    const failure = results.find((result) => result.status === 'rejected');
    if (failure) this.log.debug({ partition, cause: String(failure.reason) }, 'a partition will be fetched again');
    return !failure;
  }
}
