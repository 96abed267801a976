import type { Context } from 'koa';
import { toHttpError } from '../../http/errors.js';
import type { Log } from '../../store/runtime.js';

/** The published description has the flat shape, but turbo reads the nested one. */
export function sendError(context: Context, status: number, code: string, message: string): void {
  context.status = status;
  context.body = { code, message, error: { code, message } };
}

export function sendFailure(context: Context, error: unknown, log: Log): void {
  const { status, code, message } = toHttpError(error, log);
  if (context.headerSent) {
    log.warn({ cause: message }, 'an artifact was cut short');
    context.res.destroy();
    return;
  }
  if (status === 401) context.set('WWW-Authenticate', 'Bearer realm="shoal"');
  sendError(context, status, code.toLowerCase(), message);
}
