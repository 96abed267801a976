import {
  DrainingError,
  ForbiddenError,
  InvalidError,
  OutcomeUnknownError,
  TooLargeError,
  UnavailableError,
} from '../../base/errors.js';
import { RefusedError } from '../../base/limiter.js';
import type { Log } from '../../base/log.js';
import { JSON_HEADERS, type Reply } from './reply.js';

export type ErrorCode =
  | 'BAD_REQUEST'
  | 'UNAUTHORIZED'
  | 'FORBIDDEN'
  | 'NOT_FOUND'
  | 'PRECONDITION_FAILED'
  | 'DRAINING'
  | 'UNAVAILABLE'
  | 'INTERNAL';

export const RETRY_AFTER: readonly string[] = ['Retry-After', '1'];
const RETRY_HEADERS = [...JSON_HEADERS, ...RETRY_AFTER];

/** An error whose message is meant for the caller. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    readonly code: ErrorCode,
    message: string,
  ) {
    super(message);
  }
}

export function badRequest(message: string): HttpError {
  return new HttpError(400, 'BAD_REQUEST', message);
}

/** What the caller is told about any error. An unexpected one is logged, and its message stays in the log. */
export function toHttpError(error: unknown, log: Log): HttpError {
  if (error instanceof HttpError) return error;
  if (error instanceof InvalidError) return badRequest(error.message);
  if (error instanceof ForbiddenError) return new HttpError(403, 'FORBIDDEN', error.message);
  if (error instanceof TooLargeError) return new HttpError(413, 'BAD_REQUEST', error.message);
  if (error instanceof OutcomeUnknownError) {
    return new HttpError(503, 'UNAVAILABLE', `the outcome is unknown, so this may have taken effect: ${error.message}`);
  }
  if (error instanceof UnavailableError) return new HttpError(503, 'UNAVAILABLE', error.message);
  if (error instanceof DrainingError) return new HttpError(503, 'DRAINING', error.message);
  log.error({ err: error }, 'a request failed');
  return new HttpError(500, 'INTERNAL', 'internal error; the log of this node has the cause');
}

/** A 401 has to say how to sign in, and a 415 which coding would do. */
export function headersFor(status: number, headers: readonly string[] = JSON_HEADERS): readonly string[] {
  if (status === 415) return [...headers, 'Accept-Encoding', 'gzip'];
  return status === 401 ? [...headers, 'WWW-Authenticate', 'Bearer realm="shoal"'] : headers;
}

export function errorReply(error: unknown, log: Log): Reply {
  const { status, code, message } = toHttpError(error, log);
  const outcome = error instanceof OutcomeUnknownError ? 'unknown' : undefined;
  const headers = error instanceof RefusedError ? RETRY_HEADERS : headersFor(status);
  return { status, headers, body: JSON.stringify({ error: message, code, outcome }) };
}
