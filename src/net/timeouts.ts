// How long a client may keep the node waiting, by HTTP or by the Redis protocol.

export interface Timeouts {
  /** Between requests, and for a client that reads none of its reply. */
  idleMs: number;
  /** For the whole TLS handshake. */
  handshakeMs: number;
  /** For a request's whole head. */
  headersMs: number;
  /** A body may take any time in all, but must grow by `BODY_PROGRESS_BYTES` in each such span. */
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

export const BODY_PROGRESS_BYTES = 1024;

/**
 * The stricter pace for a client that holds memory while others wait for some: this many bytes in each such span.
 * The span outlasts TCP's backing off after a loss.
 */
export const PACE_BYTES = 64 * 1024;
export const PACE_MS = 10_000;
