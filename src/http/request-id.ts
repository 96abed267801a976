import { randomUUID } from 'node:crypto';
import type { Context } from 'koa';

export const REQUEST_ID_HEADER = 'X-Request-Id';
const SANE_ID = /^[\w.:=/+@-]{1,128}$/;

/** The caller's id if it is fit for a log and a header, or else a new one. */
export function requestIdFrom(sent: unknown): string {
  return typeof sent === 'string' && SANE_ID.test(sent) ? sent : randomUUID();
}

/** Made when first asked for, since most requests never need one. */
export function requestIdOf(context: Pick<Context, 'state' | 'headers'>): string {
  context.state.requestId ??= requestIdFrom(context.headers['x-request-id']);
  return context.state.requestId;
}
