import { OutcomeUnknownError, UnavailableError } from '../../base/errors.js';
import { sleep } from '../../base/runtime.js';
import type { Network } from '../../cluster/network.js';
import { REQUEST_MS } from '../limits.js';
import type { Context } from '../quorum/attempt.js';
import { type Job, Round } from './round.js';
import { keep, type Update } from './updates.js';

const AGAIN_MS_MAX = 20;
const JOBS_PER_ROUND_MAX = 1000;
const JOBS_MAX = 50_000;

/** Runs one round at a time for each key. The updates that arrive meanwhile share the next, so a hot key stays quick. */
export class Proposer {
  private readonly waiting = new Map<string, Job[]>();
  /** Keys whose next round begins at the end of this turn. */
  private due: string[] = [];
  private jobs = 0;

  constructor(
    private readonly node: Context,
    private readonly network: Network,
  ) {}

  update<Result>(id: string, update: Update<Result>): Promise<Result> {
    return new Promise((resolve, reject) => this.enqueue(id, update, resolve as Job['resolve'], reject));
  }

  /**
   * A majority decides, as ever, so the key's other updates never wait for an absent owner. Rounds that change nothing
   * then follow until one is accepted by every owner.
   */
  async updateOnAll<Result>(id: string, update: Update<Result>): Promise<Result> {
    const { node } = this;
    const giveUpAtMs = node.runtime.nowMs() + REQUEST_MS;
    if (node.lacksAnOwnerOf(id)) throw new UnavailableError("too few of the key's owners can be reached");
    let [result, isOnAll] = await this.updateAndHearAll(id, update);
    while (!isOnAll) {
      if (node.lacksAnOwnerOf(id) || node.runtime.nowMs() > giveUpAtMs) {
        throw new OutcomeUnknownError("a majority of the key's owners has it, but not all do");
      }
      await sleep(node.runtime, node.runtime.random() * AGAIN_MS_MAX);
      [, isOnAll] = await this.updateAndHearAll(id, keep).catch(() => [undefined, false] as const);
    }
    return result;
  }

  private updateAndHearAll<Result>(id: string, update: Update<Result>): Promise<[Result, boolean]> {
    return new Promise((resolve, reject) => {
      const onResult: Job['resolve'] = (result, round) =>
        void round.isOnAllOwners().then((isOnAll) => resolve([result as Result, isOnAll]));
      this.enqueue(id, update, onResult, reject);
    });
  }

  private enqueue(id: string, update: Update<unknown>, resolve: Job['resolve'], reject: Job['reject']): void {
    if (this.jobs >= JOBS_MAX) {
      reject(new UnavailableError(`${JOBS_MAX} atomic updates are waiting`));
      return;
    }
    this.jobs++;
    const job: Job = { update, queuedAtMs: this.node.runtime.nowMs(), resolve, reject };
    if (this.waiting.get(id)?.push(job)) return;
    this.waiting.set(id, [job]);
    this.plan(id);
  }

  private plan(id: string): void {
    if (this.due.push(id) === 1) this.node.runtime.soon(this.startDue);
  }

  private readonly startDue = (): void => {
    const { due } = this;
    this.due = [];
    for (const id of due) this.startNext(id);
  };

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
      if (queue.length > 0) this.plan(id);
      else this.waiting.delete(id);
    };
    new Round(this.node, this.network, id, jobs, onEnd).start();
  }
}
