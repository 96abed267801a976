import { STATUS_CODES } from 'node:http';

/** What the listener needs of a client's connection, whoever is serving it. */
export interface Connection {
  /** `awakeMs` is the time since the last sweep, less any pause of this process. */
  sweep(awakeMs: number): void;
  /** Makes the next reply the last, and says so in it. Unlike `drain`, it cannot cross a request on its way here. */
  endKeepAlive(): void;
  /** Closes once the requests in flight are answered. */
  drain(): void;
}

/** The longest key is 12 KiB when percent-encoded, and a JWT with many groups can be 16 KiB or more. */
export const HEAD_BYTES_MAX = 64 * 1024;

export function refusalBody(status: number, error: string): string {
  return JSON.stringify({ error, code: status === 503 ? 'UNAVAILABLE' : 'BAD_REQUEST' });
}

/** A whole response for a request that never reaches a route. The connection must close after it. */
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
