import { type HttpError, headersFor } from '../../../net/http/errors.js';
import type { Reply } from '../../../net/http/reply.js';

/** The published description has the flat shape, but turbo reads the nested one. */
export function refusal({ status, code, message }: Pick<HttpError, 'status' | 'code' | 'message'>): Reply {
  const error = { code: code.toLowerCase(), message };
  return { status, headers: headersFor(status), body: JSON.stringify({ ...error, error }) };
}
