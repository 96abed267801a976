import type { Log } from '../../../../base/log.js';
import { ignore, type Runtime, within } from '../../../../base/runtime.js';
import type { Credentials, Keys, Role } from './types.js';

/** An instance's next keys are on offer at least this long before the old ones expire. */
const MARGIN_MS = 5 * 60_000;
const GAP_MS = { min: 1000, afterFailureMax: 10_000, max: 3600_000 };
const TIMEOUT_MS = 10_000;

/** A role's keys. Once in use, they are renewed before they expire, so that no request waits for a renewal. */
export class RenewingCredentials implements Credentials {
  readonly name: string;
  private current: Keys | undefined;
  private renewal: Promise<void> | undefined;
  private failure: Error | undefined;
  private failures = 0;
  private renewedAtMs = -Infinity;
  private isClosed = false;
  private cancelTimer = ignore;

  constructor(
    private readonly role: Role,
    private readonly runtime: Runtime,
    private readonly log: Log,
  ) {
    this.name = role.name;
  }

  async keys(): Promise<Keys> {
    if (this.current && this.lifeMsOf(this.current) > 0) return this.current;
    // While the role fails, only the timer asks again.
    if (!this.failure && this.runtime.nowMs() - this.renewedAtMs >= GAP_MS.min) this.renew();
    await this.renewal;
    if (this.current && !this.failure) return this.current;
    throw this.failure ?? new Error('the node is stopping');
  }

  noteExpired(keys: Keys): void {
    if (keys === this.current) this.current = { ...keys, expiration: new Date(0) };
  }

  close(): void {
    this.isClosed = true;
    this.cancelTimer();
  }

  private lifeMsOf({ expiration }: Keys): number {
    return expiration ? expiration.getTime() - this.runtime.wallUs() / 1000 : Infinity;
  }

  private renew(): void {
    if (this.renewal || this.isClosed) return;
    this.cancelTimer();
    this.renewal = this.ask().then((gapMs) => {
      this.renewal = undefined;
      this.renewedAtMs = this.runtime.nowMs();
      if (!this.isClosed) this.cancelTimer = this.runtime.after(gapMs, () => this.renew());
    });
  }

  /** Gives the time until the next try. */
  private async ask(): Promise<number> {
    try {
      const keys = await within(this.runtime, TIMEOUT_MS, this.role.assume());
      if (keys === 'waiting') throw new Error(`no answer within ${TIMEOUT_MS} ms`);
      const level = this.current && !this.failure ? 'debug' : 'info';
      this.log[level]({ expires: keys.expiration }, `got the bucket's credentials from ${this.name}`);
      [this.current, this.failure, this.failures] = [keys, undefined, 0];
      const lifeMs = this.lifeMsOf(keys);
      return Math.min(GAP_MS.max, Math.max(GAP_MS.min, lifeMs - MARGIN_MS, lifeMs / 2));
    } catch (error) {
      const { message } = error as Error;
      if (message !== this.failure?.message) this.log.warn({}, `${this.name} gives no credentials: ${message}`);
      this.failure = error as Error;
      return Math.min(GAP_MS.afterFailureMax, GAP_MS.min * 2 ** this.failures++);
    }
  }
}
