import type { Middleware } from 'koa';
import { type Log, limitLog } from '../../base/log.js';
import { systemRuntime } from '../../base/runtime.js';
import { DeferredReply, type Recipient } from './large-reply.js';
import type { LaneRouter, Operation, ParsedRequest, Reply } from './operation.js';
import { countRequest, newRequestCounts, type OperationName, operationOf } from './request-counts.js';
import { type Identifiable, REQUEST_ID_HEADER, requestIdOf, returnIdOnError, returnsId } from './request-id.js';

/** An outage makes every request slow or failed, and logging them all would make it worse. */
export const LOG_LIMIT = { lines: 10, perMs: 10_000 };

type Observed = Identifiable & Pick<ParsedRequest, 'method' | 'socket'>;

/** Counts the requests of the client listener, whichever way they come in, and logs the slow and the failed ones. */
export class RequestObserver {
  readonly counts = newRequestCounts();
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
    const operation = operationOf(method, pathOf(context.url));
    const request = { method, headers, state, socket: req.socket };
    res.once('close', () => this.record(operation, request, res.writableEnded ? res.statusCode : 0, startedAtMs));
    return returnIdOnError(context, next);
  };

  lane(route: LaneRouter): LaneRouter {
    const observed = new WeakMap<Operation, Operation>();
    return (method, path) => {
      const operation = route(method, path);
      if (operation === undefined) return undefined;
      let wrapper = observed.get(operation);
      if (wrapper === undefined) {
        wrapper = this.observe(operation);
        observed.set(operation, wrapper);
      }
      return wrapper;
    };
  }

  private observe(operation: Operation): Operation {
    return (request) => {
      const startedAtMs = performance.now();
      return operation(request).then((reply) => {
        const name = operationOf(request.method, request.path);
        if (reply instanceof DeferredReply) {
          return new ObservedReply(reply, request, (status) => this.record(name, request, status, startedAtMs));
        }
        this.record(name, request, request.socket.destroyed ? 0 : reply.status, startedAtMs);
        return withId(reply, request);
      });
    };
  }

  private record(operation: OperationName, request: Observed, status: number, startedAtMs: number): void {
    const elapsedMs = performance.now() - startedAtMs;
    countRequest(this.counts[operation], status, elapsedMs);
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

/** Its status is known only once it is sent. */
class ObservedReply extends DeferredReply {
  constructor(
    private readonly reply: DeferredReply,
    private readonly request: Identifiable,
    private readonly ended: (status: number) => void,
  ) {
    super();
  }

  async send(client: Recipient, writeHead: (reply: Reply) => void): Promise<void> {
    let status = 0;
    try {
      await this.reply.send(client, (head) => {
        status = head.status;
        writeHead(withId(head, this.request));
      });
    } finally {
      this.ended(client.destroyed ? 0 : status);
    }
  }
}

function withId(reply: Reply, request: Identifiable): Reply {
  if (!returnsId(request, reply.status)) return reply;
  return { ...reply, headers: [...reply.headers, REQUEST_ID_HEADER, requestIdOf(request)] };
}

/** koa's own `path` throws on a target that is not a URL. */
function pathOf(url: string): string {
  const queryAt = url.indexOf('?');
  return queryAt === -1 ? url : url.slice(0, queryAt);
}
