import { HttpError, headersFor } from '../../../net/http/errors.js';
import type { Reply } from '../../../net/http/reply.js';

export function refusal({ status, message }: Pick<HttpError, 'status' | 'message'>): Reply {
  return { status, headers: headersFor(status), body: JSON.stringify({ message }) };
}

export function unprocessable(message: string): HttpError {
  return new HttpError(422, 'BAD_REQUEST', message);
}
