import { randomUUID } from 'node:crypto';
import type { Middleware } from 'koa';
import type { Log } from '../../base/log.js';
import type { Reply } from './reply.js';

export const REQUEST_ID_HEADER = 'X-Request-Id';
const SANE_ID = /^[\w.:=/+@-]{1,128}$/;

/** A koa context or a `Request`. */
export interface Identifiable {
  headers: Readonly<Record<string, unknown>>;
  state?: { requestId?: string } | undefined;
}

/** The caller's id if it is fit for a log and a header. Otherwise one is made, but only now that it is needed. */
export function requestIdOf(request: Identifiable): string {
  const sent = request.headers['x-request-id'];
  request.state ??= {};
  request.state.requestId ??= typeof sent === 'string' && SANE_ID.test(sent) ? sent : randomUUID();
  return request.state.requestId;
}

/** Errors carry the id. A 404 is mostly an ordinary miss, so none is made for it. */
export function returnsId(request: Identifiable, status: number): boolean {
  return status >= 400 && (status !== 404 || request.headers['x-request-id'] !== undefined);
}

export function withId(reply: Reply, request: Identifiable): Reply {
  if (!returnsId(request, reply.status)) return reply;
  return { ...reply, headers: [...reply.headers, REQUEST_ID_HEADER, requestIdOf(request)] };
}

export const returnIdOnError: Middleware = async (context, next) => {
  await next();
  if (!context.headerSent && returnsId(context, context.status)) context.set(REQUEST_ID_HEADER, requestIdOf(context));
};

/** A log whose lines carry the request's id. */
export function logFor(log: Log, request: Identifiable): Log {
  const at =
    (level: keyof Log): Log['error'] =>
    (fields, message) =>
      log[level]({ ...fields, requestId: requestIdOf(request) }, message);
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
