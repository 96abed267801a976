// Responses to requests that never reach a route.
import { type IncomingMessage, STATUS_CODES } from 'node:http';
import { HEAD_BYTES_MAX } from './connection.js';

export function refusalBody(status: number, error: string): string {
  return JSON.stringify({ error, code: status === 503 ? 'UNAVAILABLE' : 'BAD_REQUEST' });
}

/** A whole HTTP/1.1 response. The connection must close after it. */
export function refusal(status: number, error: string): string {
  const body = refusalBody(status, error);
  return (
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nContent-Type: application/json; charset=utf-8\r\n` +
    `Content-Length: ${Buffer.byteLength(body)}\r\nDate: ${new Date().toUTCString()}\r\nConnection: close\r\n\r\n${body}`
  );
}

export function headersTimedOut(): string {
  return refusal(408, 'the request headers did not arrive in time');
}

export function bodyTimedOut(): string {
  return refusal(408, 'the request body arrived too slowly');
}

export function cutShort(): string {
  return refusal(400, 'the connection closed before the request ended');
}

export function refusalOfHead({ headers, httpVersion, url = '' }: IncomingMessage): string | undefined {
  // koa's parser would print such a target in a warning, with any password in it.
  if (url[0] !== '/' && url !== '*' && !URL.canParse(url)) return refusal(400, 'the request target is not a valid URL');
  if (headers.host === undefined && httpVersion === '1.1') return refusal(400, 'Host is missing');
  // node:http takes "gzip, chunked" but undoes only the chunks, so the packed bytes would be stored as the value.
  const coding = headers['transfer-encoding']?.toLowerCase() ?? 'chunked';
  return coding === 'chunked' ? undefined : refusal(400, 'Transfer-Encoding must be chunked, and nothing else');
}

/** Undefined if the connection itself broke. */
export function refusalFor({ code, reason }: Error & { code?: string; reason?: string }): string | undefined {
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') return headersTimedOut();
  if (code === 'HPE_HEADER_OVERFLOW') {
    return refusal(431, `the URL and headers are larger than the limit of ${HEAD_BYTES_MAX} bytes`);
  }
  if (code === 'HPE_INVALID_EOF_STATE') return cutShort();
  return code?.startsWith('HPE_') ? refusal(400, `the request is not valid HTTP: ${reason ?? code}`) : undefined;
}
