import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';

export interface Timeouts {
  /** Between requests, and for a client that reads none of its reply. */
  idleMs: number;
  /** For the whole TLS handshake. */
  handshakeMs: number;
  /** For a request's whole head. */
  headersMs: number;
  /** A body may take any time in all, but must grow by a kibibyte in each such span. */
  bodyStallMs: number;
  /** How long the fast lane waits for the rest of a head before leaving it to node:http. */
  lanePatienceMs: number;
  /** How often the others are checked. */
  sweepMs: number;
}

export const DEFAULT_TIMEOUTS: Timeouts = {
  // Above the 60 to 120 s of common clients and load balancers, so that they close first and lose no request.
  idleMs: 130_000,
  handshakeMs: 10_000,
  headersMs: 30_000,
  bodyStallMs: 30_000,
  lanePatienceMs: 1000,
  sweepMs: 250,
};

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
export const BODY_PROGRESS_BYTES = 1024;
export const LINGER_MS = 2000;

/** Closing with input unread sends a reset, which can wipe out the last reply. So input is dropped for a while first. */
export function closeGently(socket: Socket, lastWords = ''): void {
  socket.resume();
  socket.end(lastWords, () => {
    if (socket.destroyed) return;
    const timer = setTimeout(() => socket.destroy(), LINGER_MS);
    socket.once('close', () => clearTimeout(timer));
  });
}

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
