import { setTimeout as sleep } from 'node:timers/promises';
import { Failure, PassingFailure } from '../failure.js';
import { type Answer, BUSY_STATUSES, type Call, type Remote } from '../remote.js';

const PAUSE_MS = { first: 50, most: 1000 };

/** Carries a long command over a node that restarts or is busy. Each step gets `--timeout` to succeed. */
export class Retrier {
  private hasAnswered = false;

  constructor(
    readonly remote: Remote,
    private readonly warn: (message: string) => void,
  ) {}

  /** Repeats a step while it fails with a `PassingFailure`. */
  async run<Result>(step: () => Promise<Result>): Promise<Result> {
    const { timeoutMs } = this.remote.target;
    const endMs = performance.now() + timeoutMs;
    for (let tries = 0; ; tries++) {
      try {
        return await step();
      } catch (error) {
        // An address that has never answered is more likely wrong than down.
        if (!(error instanceof PassingFailure) || !this.hasAnswered) throw error;
        if (performance.now() >= endMs) throw new Failure(error.message);
        if (tries === 0) this.warn(`${error.message}; trying again for up to ${timeoutMs / 1000} s (--timeout)`);
        await sleep(Math.min(PAUSE_MS.first * 2 ** tries, PAUSE_MS.most));
      }
    }
  }

  /** One try, for use in a step. */
  async send(path: string, call: Call): Promise<Answer> {
    const answer = await this.remote.send(path, call);
    this.hasAnswered = true;
    if (BUSY_STATUSES.includes(answer.status)) throw new PassingFailure(this.remote.refusal(answer).message);
    return answer;
  }
}
