import type { Middleware } from 'koa';
import { type Log, limitLog } from '../../base/log.js';
import { systemRuntime } from '../../base/runtime.js';
import { fineBucketOf, latencyGroupOf, newFineLatency } from './fine-latency.js';
import { countRequest, newRequestCounts, type OperationName } from './request-counts.js';
import { type Identifiable, requestIdOf, returnIdOnError } from './request-id.js';
import type { Request } from './route.js';

/** An outage makes every request slow or failed, and logging them all would make it worse. */
export const LOG_LIMIT = { lines: 10, perMs: 10_000 };

type Observed = Identifiable & Pick<Request, 'method' | 'socket'>;

/** Counts the requests of the client listener, whichever way they come in, and logs the slow and the failed ones. */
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

  /** Goes before all other middleware. */
  readonly middleware: Middleware = (context, next) => {
    const startedAtMs = performance.now();
    const { method, headers, state, req, res } = context;
    const request = { method, headers, state, socket: req.socket };
    res.once('close', () =>
      this.record(
        state.metric ?? 'other',
        request,
        res.writableEnded ? res.statusCode : 0,
        performance.now() - startedAtMs,
      ),
    );
    return returnIdOnError(context, next);
  };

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
