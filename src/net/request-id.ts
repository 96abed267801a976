import { randomUUID } from 'node:crypto';
import type { Log } from '../base/log.js';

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

/** A log whose lines carry the request's id. */
export function logFor(log: Log, request: Identifiable): Log {
  const at =
    (level: keyof Log): Log['error'] =>
    (fields, message) =>
      log[level]({ ...fields, requestId: requestIdOf(request) }, message);
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
