import type { Middleware } from 'koa';
import { type Identifiable, requestIdOf } from '../request-id.js';
import type { Reply } from './reply.js';

export const REQUEST_ID_HEADER = 'X-Request-Id';

/** Errors carry the id. A 404 is mostly an ordinary miss, so none is made for it. */
function returnsId(request: Identifiable, status: number): boolean {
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
