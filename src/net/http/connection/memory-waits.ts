import type { IncomingMessage } from 'node:http';

/** The requests that are waiting in a limiter. An HTTP/2 session with many of them starts no more streams. */
export const waitingForMemory = new WeakSet<IncomingMessage>();
