import type { Socket } from 'node:net';
import { ANONYMOUS, AS_PASSWORD, withUsualScheme } from '../../auth/identity.js';
import type { Authenticator, Identity, Verdict } from '../../auth/types.js';
import { NO_BYTES } from '../../base/bytes.js';
import { RefusedError } from '../../base/limiter.js';
import type { Log } from '../../base/log.js';
import { type Admission, SMALL_BYTES_MAX, Ticket, VALUE_COPIES } from '../admission.js';
import { logFor } from '../request-id.js';
import { errorReply, RETRY_AFTER, toHttpError } from './errors.js';
import { requireScope } from './guard.js';
import { DeferredReply, LargeReply } from './large-reply.js';
import type { Reply } from './reply.js';
import type { Request, Route, WholeRoute } from './route.js';

/** How many times a body is held. A batch is held as a value is, and also as text and as parsed JSON. */
const COPIES = { none: 1, ignored: 1, value: VALUE_COPIES, batch: VALUE_COPIES + 2 };

/** What serving a route takes. */
export interface Services {
  auth: Authenticator;
  admission: Admission;
  /** The limit of a value, and of the body of a batch. */
  bodyBytesMax: number;
  log: Log;
}

/** Throws or rejects with 401 or 403. It gives a promise only if the credentials take time to check. */
export function identify(
  route: Route,
  auth: Authenticator,
  headers: Request['headers'],
  socket: Socket,
  query: string,
): Identity | Promise<Identity> {
  if (route.identify) return route.identify(withUsualScheme(headers), socket, query);
  const { scope, tokenAsPassword } = route;
  if (scope === 'none') return ANONYMOUS;
  const verdict = auth.identify(headers, socket, tokenAsPassword ? AS_PASSWORD : undefined);
  const needed = scope === 'any' ? undefined : scope;
  if (verdict instanceof Promise) return verdict.then((late: Verdict) => requireScope(late, needed));
  return requireScope(verdict, needed);
}

export function failureReply({ refusal }: Route, error: unknown, log: Log): Reply {
  if (!refusal) return errorReply(error, log);
  const reply = refusal(toHttpError(error, log));
  const mayRetry = error instanceof RefusedError && reply.status === 503;
  return mayRetry ? { ...reply, headers: [...reply.headers, ...RETRY_AFTER] } : reply;
}

/** The memory that a request holds for a body of this size. */
export function heldBytes({ body }: WholeRoute, bodyBytes: number): number {
  return bodyBytes * COPIES[body];
}

/** One request and its reply. The fast lane and koa differ in how they fill it and send it, and in nothing else. */
export abstract class Exchange implements Request {
  body: Uint8Array = NO_BYTES;
  state: Request['state'];
  ticket: Ticket;

  constructor(
    readonly route: WholeRoute,
    protected readonly services: Services,
    readonly method: string,
    public path: string,
    readonly query: string,
    readonly headers: Request['headers'],
    readonly socket: Socket,
  ) {
    this.ticket = new Ticket(services.admission);
  }

  abstract hasLeft(): boolean;

  protected abstract send(reply: Reply): void;

  /** What admission must find for the body. A large one has its memory already. */
  protected workBytes(): number {
    const { length } = this.body;
    const keyBytes = this.route.body === 'batch' ? this.ticket.guessKeys(length) : 0;
    return keyBytes + (length > SMALL_BYTES_MAX ? 0 : heldBytes(this.route, length));
  }

  respond(reply: Reply): void {
    if (reply instanceof DeferredReply) {
      // A large body stays under its own permit.
      const bytes = this.body.length > SMALL_BYTES_MAX ? 0 : heldBytes(this.route, this.body.length);
      this.ticket.park(bytes);
      if (reply instanceof LargeReply) {
        reply.onError = (error) => this.replyTo(error);
        reply.onWait = () => this.ticket.park(bytes);
      }
    }
    this.send(reply);
  }

  fail(error: unknown): void {
    this.send(this.replyTo(error));
  }

  protected handle(caller: Identity): void {
    let result: ReturnType<WholeRoute['handle']>;
    try {
      result = this.route.handle(this, caller);
    } catch (error) {
      this.fail(error);
      return;
    }
    if (result instanceof Promise) {
      result.then(
        (reply) => this.respond(reply),
        (error) => this.fail(error),
      );
    } else if (result) this.respond(result);
  }

  private replyTo(error: unknown): Reply {
    return failureReply(this.route, error, logFor(this.services.log, this));
  }
}
