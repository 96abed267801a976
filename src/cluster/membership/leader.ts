import type { Log } from '../../base/log.js';
import type { Runtime } from '../../base/runtime.js';
import type { Placement } from '../placement.js';
import type { Shape } from '../ring.js';
import { TICK_MS } from '../timing.js';
import type { Member } from '../types.js';
import { indexIn, type View } from '../view.js';
import type { Agreement } from './agreement.js';
import { leaderOf, type Outlook, planNextView } from './planner.js';
import type { Status } from './status.js';

export interface LeaderOptions {
  runtime: Runtime;
  log: Log;
  deadAfterMs: number;
  shape: Shape;
}

/** Decides when this node proposes a next view. `planner.ts` says which view, and `agreement.ts` has it chosen. */
export class Leader {
  private enteredAtMs = 0;
  private removalSeenAtMs = 0;
  private proposeAgainAtMs = 0;
  private standInAtMs = 0;

  /** `onChosen` gets the view that follows `from`. This node may have left `from` by then. */
  constructor(
    private readonly options: LeaderOptions,
    private readonly agreement: Agreement,
    private readonly onChosen: (chosen: View, from: Placement) => void,
  ) {}

  beginView(view: View, previous: View | undefined, nowMs: number): void {
    this.enteredAtMs = nowMs;
    if (view.removedIn !== previous?.removedIn) this.removalSeenAtMs = nowMs;
    this.planStandIn(view);
  }

  /** `statuses` are those of the nodes that this one reaches, itself included. */
  async review(placement: Placement, self: Member, statuses: Status[]): Promise<void> {
    const { runtime, deadAfterMs, shape, log } = this.options;
    const { view, voters } = placement;
    const nowMs = runtime.nowMs();
    if (nowMs < this.proposeAgainAtMs) return;
    const sinceRemovalMs = nowMs - this.removalSeenAtMs;
    const sinceViewMs = nowMs - this.enteredAtMs;
    const outlook: Outlook = { view, statuses, sinceRemovalMs, sinceViewMs, deadAfterMs, shape };
    if (leaderOf(outlook)?.incarnation !== self.incarnation) {
      // The leader may lack a link to a node that wants to join, so now and then each other voter stands in for it.
      if (nowMs < this.standInAtMs || indexIn(voters, self) < 0) return;
      this.planStandIn(view);
    }
    const plan = planNextView(outlook);
    if (!plan) return;
    log.info({ view: plan.view.number, reason: plan.reason }, 'proposing a view');
    this.proposeAgainAtMs = Infinity;
    const chosen = await this.agreement.propose(plan.view);
    // A random pause keeps two leaders from cancelling each other for ever.
    this.proposeAgainAtMs = chosen ? 0 : runtime.nowMs() + runtime.random() * 2 * TICK_MS;
    if (chosen) this.onChosen(chosen, placement);
  }

  private planStandIn({ leaseMs }: View): void {
    const { runtime } = this.options;
    this.standInAtMs = runtime.nowMs() + leaseMs * (1 + runtime.random());
  }
}
