import type { Context } from 'koa';

export interface Reply {
  status: number;
  /** Names and values in turn, Content-Type among them. Content-Length and Date are added. Values are printable ASCII. */
  headers: readonly string[];
  /** A string goes out as UTF-8. Left out on the wire for HEAD. */
  body: Uint8Array | string;
  /** The body's memory is used again once `respond` has returned, however large it is. */
  isLent?: boolean;
  /** The Content-Length of a reply that is only a head: one to HEAD, or one whose body is streamed after it. */
  bodyBytes?: number;
  /** Goes out as the ETag. It is apart from `headers` so that replies can share those, and their text be reused. */
  version?: number;
}

export const JSON_HEADERS: readonly string[] = ['Content-Type', 'application/json; charset=utf-8'];

/** A 200 reply whose body is JSON text already. */
export function jsonReply(json: string): Reply {
  return { status: 200, headers: JSON_HEADERS, body: json };
}

export function versionedReply(json: string, version: number): Reply {
  return { status: 200, headers: JSON_HEADERS, body: json, version };
}

/** A reply that tells the length of a body that it does not hold. */
export function headReply(status: number, headers: readonly string[], bodyBytes: number): Reply {
  return { status, headers, body: '', bodyBytes };
}

export function sendReply(context: Context, { status, headers, body, bodyBytes, version }: Reply): void {
  context.status = status;
  for (let index = 0; index < headers.length; index += 2) context.set(headers[index], headers[index + 1]);
  if (version !== undefined) context.set('ETag', `"${version}"`);
  // koa would send a plain Uint8Array as JSON.
  context.body = typeof body === 'string' ? body : Buffer.from(body.buffer, body.byteOffset, body.length);
  if (bodyBytes !== undefined) context.length = bodyBytes;
}

/** Percent-encodes what a header, or a comma-separated list in one, cannot carry. */
export function headerText(text: string): string {
  return text.toWellFormed().replace(/[^\x21-\x7e]|[%,]/gu, encodeURIComponent);
}
