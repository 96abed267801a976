import type { Context } from 'koa';
import type { Log } from '../../../base/log.js';
import { type HttpError, headersFor, toHttpError } from '../../../net/http/errors.js';
import { type Reply, sendReply } from '../../../net/http/reply.js';
import { logFor } from '../../../net/http/request-id.js';

/** The published description has the flat shape, but turbo reads the nested one. */
export function turboError(status: number, code: string, message: string): Reply {
  return { status, headers: headersFor(status), body: JSON.stringify({ code, message, error: { code, message } }) };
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
