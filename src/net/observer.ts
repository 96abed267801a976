import type { Socket } from 'node:net';
import { type Log, limitLog } from '../base/log.js';
import { systemRuntime } from '../base/runtime.js';
import { fineBucketOf, latencyGroupOf, newFineLatency } from './fine-latency.js';
import { countRequest, newRequestCounts, type OperationName } from './request-counts.js';
import { type Identifiable, requestIdOf } from './request-id.js';

/** An outage makes every request slow or failed, and logging them all would make it worse. */
export const LOG_LIMIT = { lines: 10, perMs: 10_000 };

type Observed = Identifiable & { method: string; socket: Socket };

/** Counts clients' requests, by HTTP or by the Redis protocol, and logs the slow and the failed ones. */
export class RequestObserver {
  readonly counts = newRequestCounts();
  readonly fineLatency = newFineLatency();
  private readonly slowMs: number;
  private readonly warnSlow: Log['warn'];
  private readonly warnFailed: Log['warn'];

  /** With a `slowMs` of 0 no request is slow. */
  constructor(log: Log, slowMs: number) {
    this.slowMs = slowMs || Infinity;
    this.warnSlow = limitLog(log, 'warn', systemRuntime, LOG_LIMIT);
    this.warnFailed = limitLog(log, 'warn', systemRuntime, LOG_LIMIT);
  }

  /** `status` is 0 for a request that was cut off. */
  record(operation: OperationName, request: Observed, status: number, elapsedMs: number, count = 1): void {
    countRequest(this.counts[operation], status, elapsedMs, count);
    this.fineLatency[latencyGroupOf(operation)][fineBucketOf(elapsedMs)] += count;
    // A caller of a lease has asked to wait.
    if (status < 500 && (elapsedMs < this.slowMs || operation === 'lease')) return;
    // No path and no query: a key can be a secret, such as the id of a session.
    const { method, socket } = request;
    const ms = Math.round(elapsedMs);
    const fields = { requestId: requestIdOf(request), operation, method, status, ms, from: socket.remoteAddress };
    if (status >= 500) this.warnFailed(fields, 'failed request');
    else this.warnSlow(fields, 'slow request');
  }
}
