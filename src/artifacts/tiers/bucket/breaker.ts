import type { Log } from '../../../base/log.js';
import type { Runtime } from '../../../base/runtime.js';
import type { BucketError } from './s3-http.js';

const FAILURES_MAX = 3;
const PROBE_MS_MIN = 500;
const PROBE_MS_MAX = 8000;

/** Keeps requests away from a failing bucket. Only its own probes try the bucket again, so no client pays for that. */
export class Breaker {
  isAvailable = true;
  private failures = 0;
  private isClosed = false;
  private cancelProbe = (): void => {};

  constructor(
    private readonly probe: () => Promise<unknown>,
    private readonly runtime: Runtime,
    private readonly log: Log,
  ) {}

  /** Tries the bucket now, so that no build has to find out. */
  check(): void {
    this.probe().catch((error) => this.trip(error));
  }

  noteSuccess(): void {
    this.failures = 0;
  }

  noteFailure(error: BucketError): void {
    if (++this.failures >= FAILURES_MAX || error.code === 'Timeout') this.trip(error);
  }

  close(): void {
    this.isClosed = true;
    this.isAvailable = false;
    this.cancelProbe();
  }

  private trip(error: Error): void {
    if (!this.isAvailable) return;
    this.isAvailable = false;
    this.log.warn({}, `the bucket is unavailable: ${error.message}. Builds go on without it, and its uploads wait`);
    this.probeAfter(PROBE_MS_MIN);
  }

  private probeAfter(delayMs: number): void {
    if (this.isClosed) return;
    const recover = (): void => {
      this.isAvailable = !this.isClosed;
      this.failures = 0;
      this.log.info({}, 'the bucket is available again');
    };
    this.cancelProbe = this.runtime.after(delayMs, () => {
      this.probe().then(recover, () => this.probeAfter(Math.min(PROBE_MS_MAX, 2 * delayMs)));
    });
  }
}
