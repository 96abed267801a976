import type { Log } from '../base/log.js';
import type { History } from '../cluster/history/history.js';
import type { DrainResult, NodeProgress } from '../cluster/lifecycle.js';
import type { Core } from '../kv/types.js';
import type { DrainPlanner } from './drain-plan.js';

export type DrainOutcome = DrainResult | 'failed';

export interface DrainReport extends NodeProgress {
  draining: boolean;
  /** Absent until the drain has ended. */
  outcome: DrainOutcome | undefined;
}

/** The one drain of a node, whether a route or a signal asks for it, and however often. */
export class Drain {
  readonly planner: DrainPlanner;
  readonly #core: Core;
  readonly #history: History;
  readonly #log: Log;
  #announced = false;
  #ended: Promise<void> | undefined;
  #outcome: DrainOutcome | undefined;

  constructor(core: Core, planner: DrainPlanner, history: History, log: Log) {
    this.#core = core;
    this.planner = planner;
    this.#history = history;
    this.#log = log;
  }

  /** Reports the phase `draining` ahead of the drain, so that balancers turn away before any write is refused. */
  announce(): void {
    this.#announced = true;
  }

  /** Resolves when the drain has ended. Never rejects. One that fell short is tried again, as nodes may have come since. */
  begin(isStopping = false): Promise<void> {
    if (this.#ended === undefined || this.#outcome === 'stranded' || this.#outcome === 'failed') {
      this.#outcome = undefined;
      this.#ended = this.#run(isStopping);
    } else if (isStopping) {
      // The node now stops too, so if all the others do, the drain may end with a snapshot.
      void this.#core.drain(true);
    }
    return this.#ended;
  }

  report(): DrainReport {
    const progress = this.#core.progress();
    // A stranded node goes on, and leaves, if another turns up.
    const isUnderWayAgain = this.#outcome === 'stranded' && !this.#core.isStranded;
    const outcome = progress.phase === 'drained' ? 'left' : isUnderWayAgain ? undefined : this.#outcome;
    const phase = this.#announced && progress.phase !== 'drained' ? 'draining' : progress.phase;
    return { draining: this.#announced || this.#core.draining, outcome, ...progress, phase };
  }

  /** A drain by signal has no dialog or dry run before it, so the warning goes to the log. */
  async #warnOfShortfalls(): Promise<void> {
    const { shortfalls } = await this.planner.plan();
    for (const shortfall of shortfalls) this.#log.warn(shortfall, 'the nodes that stay lack room, and will evict');
  }

  async #run(isStopping: boolean): Promise<void> {
    this.#log.info({}, 'draining');
    try {
      this.#warnOfShortfalls().catch((error) => this.#log.warn({ err: error }, 'could not tell whether the data fits'));
      this.#outcome = await this.#core.drain(isStopping);
      if (this.#outcome === 'stranded') this.#history.recordStranded();
      if (this.#outcome === 'left') this.#log.info({}, 'drained');
      else if (this.#outcome === 'sealed') this.#log.info({}, 'every member is stopping, and the cluster is sealed');
      else this.#log.warn({}, 'no other node can take the share of this one');
    } catch (error) {
      this.#outcome = 'failed';
      this.#log.error({ err: error }, 'the drain failed');
    }
  }
}
