import { HttpError } from '../../http/errors.js';
import type { Reply } from '../../http/operation.js';
import { JSON_HEADERS } from '../../http/reply.js';

const CHALLENGE_HEADERS = [...JSON_HEADERS, 'WWW-Authenticate', 'Bearer realm="shoal"'];

export function failureReply({ status, message }: Pick<HttpError, 'status' | 'message'>): Reply {
  return { status, headers: status === 401 ? CHALLENGE_HEADERS : JSON_HEADERS, body: JSON.stringify({ message }) };
}

export function unprocessable(message: string): HttpError {
  return new HttpError(422, 'BAD_REQUEST', message);
}
