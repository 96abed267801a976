export interface PeerLimits {
  /** A larger request or reply fails its own call and no other. */
  frameBytesMax: number;
  /** Unsent bytes on one connection, beyond which calls are 'overloaded'. */
  queuedBytesMax: number;
  /** Unsent bytes on all connections together. One may queue only as much as all of them leave free. */
  allQueuedBytesMax: number;
  /** Unanswered calls on one connection, beyond which calls are 'overloaded'. */
  pendingCallsMax: number;
  /** Bulk handlers that run at once for one peer. Each may be about to produce a large reply. */
  bulkHandlersMax: number;
  /** Counted apart for finished and unfinished handshakes. */
  inboundConnectionsMax: number;
  handshakeMs: number;
  /** The least time between two dials of one connection. */
  redialMs: number;
  /** Both ends send heartbeats, so this much silence means a dead path or process, not a slow handler. */
  silenceMs: number;
  /** A connection without calls is closed after this long. */
  idleMs: number;
}

export const DEFAULT_PEER_LIMITS: PeerLimits = {
  frameBytesMax: 64 * 1024 * 1024,
  queuedBytesMax: 64 * 1024 * 1024,
  allQueuedBytesMax: 256 * 1024 * 1024,
  pendingCallsMax: 16_384,
  bulkHandlersMax: 64,
  inboundConnectionsMax: 1024,
  handshakeMs: 3000,
  redialMs: 100,
  silenceMs: 8000,
  idleMs: 60_000,
};
