// What the HTTP and Redis listeners have in common before a connection is served.

export const ACCEPT_BACKLOG = 4096;
/** Accepted beyond the limit, only to be told so. Over TLS, being told takes a handshake and its memory. */
const REFUSED_CONNECTIONS_MAX = { plain: 1000, tls: 100 };

/** Beyond this many, connections are dropped unanswered. */
export function acceptedMaxOf(connectionsMax: number, isTls: boolean): number {
  return connectionsMax + REFUSED_CONNECTIONS_MAX[isTls ? 'tls' : 'plain'];
}
