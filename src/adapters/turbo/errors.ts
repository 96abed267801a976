import type { Context } from 'koa';
import { type HttpError, toHttpError } from '../../http/errors.js';
import type { Reply } from '../../http/operation.js';
import { JSON_HEADERS, sendReply } from '../../http/reply.js';
import { logFor } from '../../http/request-id.js';
import type { Log } from '../../store/log.js';

const CHALLENGE_HEADERS = [...JSON_HEADERS, 'WWW-Authenticate', 'Bearer realm="shoal"'];

/** The published description has the flat shape, but turbo reads the nested one. */
export function turboError(status: number, code: string, message: string): Reply {
  const headers = status === 401 ? CHALLENGE_HEADERS : JSON_HEADERS;
  return { status, headers, body: JSON.stringify({ code, message, error: { code, message } }) };
}

export function failureReply({ status, code, message }: HttpError): Reply {
  return turboError(status, code.toLowerCase(), message);
}

export function sendError(context: Context, status: number, code: string, message: string): void {
  sendReply(context, turboError(status, code, message));
}

export function sendFailure(context: Context, error: unknown, log: Log): void {
  sendReply(context, failureReply(toHttpError(error, logFor(log, context))));
}
