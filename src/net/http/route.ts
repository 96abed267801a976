import type { Socket } from 'node:net';
import type { RouterContext } from '@koa/router';
import type { Identity, Scope } from '../../auth/types.js';
import { keptCopy } from '../../base/bytes.js';
import type { Ticket } from '../admission.js';
import type { OperationName } from '../request-counts.js';
import type { HttpError } from './errors.js';
import type { Reply } from './reply.js';

/** `respond` copies a body of up to this size before it returns, so such a body may point into the store. */
export const LENT_BYTES_MAX = 4096;

/** Exactly one of these is called, once. */
export interface Responder {
  respond(reply: Reply): void;
  fail(error: unknown): void;
}

/** An admitted request with its whole body, the same whether it came by the fast lane or through koa. */
export interface Request extends Responder {
  readonly method: string;
  /** As sent, not decoded, without the query. */
  path: string;
  /** As sent, without the question mark. */
  readonly query: string;
  /** By lower-case name. */
  readonly headers: Readonly<Record<string, string | undefined>>;
  /** Inflated. Left unchanged until the reply is given. */
  readonly body: Uint8Array;
  readonly socket: Socket;
  readonly ticket: Ticket;
  /** Holds the request's id once it has one. */
  state: { requestId?: string } | undefined;
  /** Whether the client has given this request up. */
  hasLeft(): boolean;
}

/** Gives the reply, or nothing if it calls the request's `respond` or `fail` itself. What it throws is a failure. */
export type Handler = (request: Request, caller: Identity) => Reply | Promise<Reply> | undefined;

interface RouteBase {
  /** A GET route takes HEAD too, unless a HEAD route comes before it. */
  method: string;
  /** As @koa/router takes it. The first route that matches is the one. */
  path: string;
  /** 'any' takes whoever has an identity. 'none' takes everybody, checks nothing and never waits for admission. */
  scope: Scope | 'any' | 'none';
  metric: OperationName;
  /** Its last segment could be a key, as in `/v1/cache/keys`. It then matches case, so that `KEYS` is still a key. */
  isAmongKeys?: boolean;
  /** A token may come as the password of Basic credentials. */
  tokenAsPassword?: boolean;
  /** Takes the place of the node's own check of credentials and scope. Rejects with an `HttpError`. */
  identify?(headers: Request['headers'], socket: Socket, query: string): Promise<Identity>;
  /** Words a failure, if `{error, code}` is not what the route's clients read. */
  refusal?(error: HttpError): Reply;
}

/** The fast lane serves it too, if its path is plain text but for a last parameter. */
export interface WholeRoute extends RouteBase {
  /** What is read before `handle` is called. With 'none' a body is checked and dropped; 'ignored' never refuses one. */
  body: 'none' | 'ignored' | 'value' | 'batch';
  handle: Handler;
  /** The lane leaves a last parameter that does not match this to koa. */
  plainParameter?: RegExp;
}

/** It reads its own body, under limits of its own, and so is for koa alone. */
export interface StreamRoute extends RouteBase {
  body: 'stream';
  /** Its body is a part by design, so a Content-Range is no fault. */
  takesParts?: boolean;
  handle(context: RouterContext, caller: Identity): void | Promise<void>;
}

/** One row of the table from which come the koa router, the lane's matcher and the metrics' labels. */
export type Route = WholeRoute | StreamRoute;

/** Turns a call that answers through a `Responder` into a promise. */
export function promised(ask: (responder: Responder) => void): Promise<Reply> {
  return new Promise((resolve, fail) => ask({ respond: (reply) => resolve(kept(reply)), fail }));
}

/** The reply, with its own copy of a body that may be on loan. */
export function kept(reply: Reply): Reply {
  const { body } = reply;
  if (typeof body === 'string' || (body.length > LENT_BYTES_MAX && !reply.isLent)) return reply;
  return { ...reply, body: keptCopy(body), isLent: false };
}
