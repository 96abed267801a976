import { UnavailableError } from '../../base/errors.js';
import type { Network } from '../../cluster/network.js';
import { REQUEST_MS } from '../limits.js';
import type { Context } from '../quorum/attempt.js';
import { type Job, Round } from './round.js';
import type { Update } from './updates.js';

const JOBS_PER_ROUND_MAX = 1000;
const JOBS_MAX = 50_000;

/** Runs one round at a time for each key. The updates that arrive meanwhile share the next, so a hot key stays quick. */
export class Proposer {
  private readonly waiting = new Map<string, Job[]>();
  private jobs = 0;

  constructor(
    private readonly node: Context,
    private readonly network: Network,
  ) {}

  update<Result>(id: string, update: Update<Result>, isRepeatable: boolean): Promise<Result> {
    if (this.jobs >= JOBS_MAX) return Promise.reject(new UnavailableError(`${JOBS_MAX} atomic updates are waiting`));
    return new Promise((resolve, reject) => {
      this.jobs++;
      const job: Job = {
        update,
        isRepeatable,
        queuedAtMs: this.node.runtime.nowMs(),
        resolve: resolve as Job['resolve'],
        reject,
      };
      if (this.waiting.get(id)?.push(job)) return;
      this.waiting.set(id, [job]);
      this.node.runtime.soon(() => this.startNext(id));
    });
  }

  private startNext(id: string): void {
    const queue = this.waiting.get(id) ?? [];
    const overdueMs = this.node.runtime.nowMs() - REQUEST_MS;
    const timely = queue.findIndex((job) => job.queuedAtMs > overdueMs);
    for (const job of queue.splice(0, timely < 0 ? queue.length : timely)) {
      this.jobs--;
      job.reject(new UnavailableError('earlier updates of this key took too long'));
    }
    const jobs = queue.splice(0, JOBS_PER_ROUND_MAX);
    if (jobs.length === 0) {
      this.waiting.delete(id);
      return;
    }
    const onEnd = (): void => {
      this.jobs -= jobs.length;
      this.node.runtime.soon(() => this.startNext(id));
    };
    new Round(this.node, this.network, id, jobs, onEnd).start();
  }
}
