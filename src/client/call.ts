import { clearTimeout, setTimeout } from './clock.js';
import { ShoalError } from './errors.js';
import type { Monitor } from './monitor.js';

/** One listener serves all the calls of a signal, since Node.js warns of a leak at the eleventh. */
const callsBySignal = new WeakMap<AbortSignal, Set<{ fail(error: unknown): void }>>();

function callsOf(signal: AbortSignal): Set<{ fail(error: unknown): void }> {
  const known = callsBySignal.get(signal);
  if (known) return known;
  const calls = new Set<{ fail(error: unknown): void }>();
  callsBySignal.set(signal, calls);
  const abortAll = (): void => {
    for (const call of calls) call.fail(signal.reason);
  };
  signal.addEventListener('abort', abortAll, { once: true });
  return calls;
}

/** Whatever ended the call, such as the refusal of a second try, a change that was sent may have taken effect. */
function withUnknownOutcome(error: unknown): unknown {
  if (!(error instanceof ShoalError) || error.outcome !== undefined) return error;
  const { code, message, status, cause } = error;
  return new ShoalError(code, `${message}; the change may have taken effect`, { status, cause, outcome: 'unknown' });
}

/** A promise with a time-out and a signal. It settles once, and whoever works on it then stops. */
export class Call<T> {
  readonly promise: Promise<T>;
  settled = false;
  /** A change was sent, and no node has said that it refused it. */
  uncertain = false;
  /** Why the last try failed. */
  setback: Error | undefined;
  /** Runs if the call fails, to end the work that is under way. */
  onFail: (() => void) | undefined;
  protected resolve!: (value: T) => void;
  private reject!: (error: unknown) => void;
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly timeoutMs: number,
    private readonly signal: AbortSignal | undefined,
    /** Missing for a part of another call, which is counted as a whole. */
    readonly monitor: Monitor | undefined,
  ) {
    if (signal) {
      signal.throwIfAborted();
      callsOf(signal).add(this);
    }
    this.promise = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
    this.timer = setTimeout(() => this.expire(), timeoutMs);
  }

  succeed(value: T): void {
    if (this.settle()) this.resolve(value);
  }

  fail(error: unknown): void {
    if (!this.settle()) return;
    const reason = this.uncertain ? withUnknownOutcome(error) : error;
    if (!this.failOpen(reason)) this.reject(reason);
    this.onFail?.();
    if (reason instanceof ShoalError) this.monitor?.error(reason);
  }

  /** True if it has resolved the call in spite of the error. */
  protected failOpen(_error: unknown): boolean {
    return false;
  }

  private expire(): void {
    const { setback: cause, uncertain } = this;
    const reason = cause ? `; the last try: ${cause.message}` : '';
    const message = `not done in ${this.timeoutMs} ms${uncertain ? ', though it may still take effect' : ''}${reason}`;
    this.fail(new ShoalError('TIMEOUT', message, { cause, outcome: uncertain ? 'unknown' : undefined }));
  }

  private settle(): boolean {
    if (this.settled) return false;
    this.settled = true;
    clearTimeout(this.timer);
    if (this.signal) callsOf(this.signal).delete(this);
    return true;
  }
}
