import { nowMs } from './clock.js';
import { type ErrorCode, ShoalError } from './errors.js';
import type { Monitor } from './monitor.js';

const CACHE_FAULTS: readonly ErrorCode[] = ['UNAVAILABLE', 'DRAINING', 'TIMEOUT', 'INTERNAL', 'BAD_REPLY', 'NO_TOKEN'];

/** What `failOpen` covers. The rest is the caller's own mistake, which would not pass and must be seen. */
export const isCacheFault = (error: unknown): error is ShoalError =>
  error instanceof ShoalError && CACHE_FAULTS.includes(error.code);

/** Whether no node works. */
export class Outage {
  /** Set while it lasts. */
  error: ShoalError | undefined;
  private sinceMs = 0;

  constructor(private readonly monitor: Monitor) {}

  begin(cause: ShoalError): ShoalError {
    if (this.error) return this.error;
    const error = new ShoalError('UNAVAILABLE', `no node works; the last try: ${cause.message}`, { cause });
    this.error = error;
    this.sinceMs = nowMs();
    this.monitor.outage(error);
    return error;
  }

  end(): void {
    if (this.error === undefined) return;
    this.error = undefined;
    this.monitor.recovery(Math.round(nowMs() - this.sinceMs));
  }
}
