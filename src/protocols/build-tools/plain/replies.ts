import { type HttpError, headersFor } from '../../../net/http/errors.js';
import type { Reply } from '../../../net/http/reply.js';

/** Nx shows the body of a refusal only if its type has no charset. */
const TEXT_HEADERS = ['Content-Type', 'text/plain', 'X-Content-Type-Options', 'nosniff'];

export function textReply(status: number, text: string): Reply {
  return { status, headers: headersFor(status, TEXT_HEADERS), body: text };
}

/** 200 is the one status of success that every tool accepts. */
export const DONE = textReply(200, '');
export const MISS = textReply(404, 'no entry has this key');

/** A server error fails some tools' builds and makes others give up their cache, while a miss costs one task. */
export function failedRead({ status, message }: HttpError): Reply {
  return textReply(status >= 500 ? 404 : status, message);
}
