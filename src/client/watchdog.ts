// For `failOpen`: finds an outage soon, ends the calls that wait in it, and finds its end without their help.
//
// One request that fails or is slow proves little, so it only starts a check: a read from every node at once. However many
// nodes hang, that takes `patienceMs`.
import type { Call } from './call.js';
import { clearInterval, nowMs, setInterval, setTimeout } from './clock.js';
import type { Answer, Breakdown, Endpoint, Exchange } from './endpoint.js';
import type { ShoalError } from './errors.js';
import type { Outage } from './outage.js';

const RECOVERY_PROBE_EVERY_MS = 250;
/** A load balancer may pass one or two to a dead node. */
const PROBES_PER_CHECK = 3;

/** A request with all its tries. */
export interface Delivery {
  readonly safety: string;
  readonly calls: readonly Pick<Call<unknown>, 'fail' | 'onFail'>[];
  endpoint?: Endpoint;
  exchange?: Exchange;
}

export interface Findings {
  works(endpoint: Endpoint): void;
  fails(endpoint: Endpoint, result: Answer | Breakdown): ShoalError;
}

const isGood = (result: Answer | Breakdown): boolean => 'status' in result && result.status < 500;

export class Watchdog {
  /** Told when an outage begins. */
  onOutage: ((error: ShoalError) => void) | undefined;
  private readonly deliveries = new Set<Delivery>();
  /** Those that have served a call since the check began, and so are only busy. */
  private readonly serving = new Set<Endpoint>();
  private pause: Promise<void> | undefined;
  private isChecking = false;
  private isClosed = false;

  constructor(
    private readonly endpoints: readonly Endpoint[],
    private readonly outage: Outage,
    readonly patienceMs: number,
    private readonly findings: Findings,
  ) {}

  async follow<T>(delivery: Delivery, result: Promise<T>): Promise<T> {
    const timer = setInterval(() => this.suspect(), this.patienceMs).unref();
    this.deliveries.add(delivery);
    try {
      return await result;
    } finally {
      clearInterval(timer);
      this.deliveries.delete(delivery);
    }
  }

  served(endpoint: Endpoint): void {
    this.serving.add(endpoint);
  }

  suspect(): void {
    if (!this.isChecking && !this.isClosed && this.outage.error === undefined) void this.check();
  }

  close(): void {
    this.isClosed = true;
  }

  private async check(): Promise<void> {
    this.isChecking = true;
    this.serving.clear();
    const faults = await Promise.all(this.endpoints.map((endpoint) => this.faultOf(endpoint)));
    this.isChecking = false;
    if (this.isClosed) return;
    if (this.serving.size === 0 && !faults.includes(undefined)) return this.begin(faults[0] as ShoalError);
    // Reads need not wait for the nodes that failed.
    for (const { safety, endpoint, exchange } of this.deliveries) {
      if (safety === 'read' && endpoint && faults[this.endpoints.indexOf(endpoint)]) exchange?.cancel();
    }
  }

  private async faultOf(endpoint: Endpoint): Promise<ShoalError | undefined> {
    const endMs = nowMs() + this.patienceMs / 2;
    for (let probes = 1; !this.isClosed; probes++) {
      const result = await this.probe(endpoint, this.patienceMs);
      if (isGood(result) || this.serving.has(endpoint)) break;
      if (probes === PROBES_PER_CHECK || nowMs() >= endMs) return this.findings.fails(endpoint, result);
    }
    return undefined;
  }

  private begin(cause: ShoalError): void {
    const error = this.outage.begin(cause);
    for (const { safety, calls } of [...this.deliveries]) {
      for (const call of calls) {
        // A write stays under way until its deadline, so that no later call for its key overtakes it.
        if (safety === 'write') call.onFail = undefined;
        call.fail(error);
      }
    }
    this.onOutage?.(error);
    for (const endpoint of this.endpoints) void this.awaitRecovery(endpoint, error);
  }

  private async awaitRecovery(endpoint: Endpoint, error: ShoalError): Promise<void> {
    for (;;) {
      await this.nextProbes();
      if (this.isClosed || this.outage.error !== error) return;
      if (!isGood(await this.probe(endpoint, 2 * this.patienceMs))) continue;
      this.findings.works(endpoint);
      if (this.outage.error === error) this.outage.end();
    }
  }

  /**
   * All nodes are probed at the same moments. A socket that is still connecting keeps the process alive, `unref` or
   * not, so if probes of silent hosts took turns, the process could never end.
   */
  private nextProbes(): Promise<void> {
    this.pause ??= new Promise((resolve) => {
      // At random, so that clients do not come back together.
      const pauseMs = RECOVERY_PROBE_EVERY_MS * (0.5 + Math.random() / 2);
      setTimeout(() => {
        this.pause = undefined;
        resolve();
      }, pauseMs).unref();
    });
    return this.pause;
  }

  /** A true read, which a node without a majority fails. Each has a new key, since only some keys may lack one. */
  private probe(endpoint: Endpoint, waitMs: number): Promise<Answer | Breakdown> {
    const body = `{"keys":["shoal-probe:${Math.random().toString(36).slice(2)}"]}`;
    const request = { method: 'POST', path: '/v1/cache/batch/get?peek=true', body, isUrgent: true };
    return endpoint.send(request, { connectMs: waitMs, silenceMs: waitMs }, true).result;
  }
}
