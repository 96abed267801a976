import { clearTimeout, nowMs, setTimeout } from './clock.js';
import { badRequest, ShoalError } from './errors.js';
import type { ClientOptions } from './options.js';

const PRINTABLE = /^[\x20-\x7e]+$/;
/** So that a busy client with a wrong token does not flood whoever issues them. */
const ASKS_MAX = { count: 5, inMs: 1000 };

/** The bearer token. One that comes from a function is kept until a node refuses it. */
export class Credentials {
  /** The `Authorization` header, as last known. */
  header: string | undefined;
  /** Whether `renew` must be awaited before a request. */
  isDue = false;
  private readonly source: (() => string | Promise<string>) | undefined;
  private renewal: Promise<void> | undefined;
  private asks = { count: 0, sinceMs: 0 };
  private askedAtMs = 0;
  private failure: ShoalError | undefined;

  constructor(
    token: ClientOptions['token'],
    private readonly timeoutMs: number,
  ) {
    if (typeof token === 'function') {
      this.source = token;
      this.isDue = true;
    } else if (token) {
      if (!PRINTABLE.test(token)) throw badRequest('the token must be printable ASCII, with no line end');
      this.header = `Bearer ${token}`;
    }
  }

  /** Asks the function, once for all who wait. Rejects with `NO_TOKEN`, at the latest `waitMs` after asking. */
  renew(waitMs?: number): Promise<void> {
    if (this.renewal === undefined) {
      this.askedAtMs = nowMs();
      this.renewal = this.ask().finally(() => {
        this.renewal = undefined;
      });
    }
    if (waitMs === undefined) return this.renewal;
    const late = (): Error => new ShoalError('NO_TOKEN', `the token function has given nothing for ${waitMs} ms`);
    return within(this.renewal, this.askedAtMs + waitMs - nowMs(), late);
  }

  /** Notes a 401 for a request that carried `header`. True if another try could carry a different one. */
  refused(header: string | undefined): boolean {
    if (this.source !== undefined && header === this.header) this.isDue = true;
    return this.source !== undefined;
  }

  private async ask(): Promise<void> {
    if (nowMs() - this.asks.sinceMs >= ASKS_MAX.inMs) this.asks = { count: 0, sinceMs: nowMs() };
    if (this.asks.count++ < ASKS_MAX.count) {
      try {
        this.header = `Bearer ${await this.fetch()}`;
        this.failure = undefined;
      } catch (cause) {
        const reason = (cause as Error | undefined)?.message ?? cause;
        this.failure = new ShoalError('NO_TOKEN', `the token function failed: ${reason}`, { cause });
      }
    }
    if (this.failure) throw this.failure;
    this.isDue = false;
  }

  private async fetch(): Promise<string> {
    const late = (): Error => new Error(`it gave nothing in ${this.timeoutMs} ms`);
    const token = await within(this.source?.call(undefined), this.timeoutMs, late);
    if (typeof token === 'string' && PRINTABLE.test(token)) return token;
    throw new Error('it must give a string of printable ASCII, with no line end');
  }
}

function within<T>(work: T | Promise<T>, ms: number, late: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(late()), Math.max(ms, 0)).unref();
    Promise.resolve(work)
      .then(resolve, reject)
      .finally(() => clearTimeout(timer));
  });
}
