/** An attempt to write is acknowledged within this time or not at all. A repair installs below a floor only within it. */
export const DEADLINE_MS = 2000;

/** Outlasts the deadline, also on a clock that runs at another rate. */
export const GHOST_MS = DEADLINE_MS * 1.25;

/** No new attempt begins once a request is this old. */
export const REQUEST_MS = 5000;

/** A request waits this long for a majority that is out of reach, to ride out a reconnection. */
export const OUTAGE_PATIENCE_MS = 150;

/** After this long without an answer, a read asks another owner too. */
export const HEDGE_MS = 40;

/** For this long after giving a grant, a node acknowledges nothing without its holder. It is all that a dead owner costs. */
export const GRANT_MS = 150;

/** An owner that has not answered a change this long after the majority did gets no new grant until it has. */
export const OWNER_PATIENCE_MS = 20;

/** An owner that kept a change waiting until its grant ended gets none for this long, or it could slow every write. */
export const BAR_MS = 1000;

/** A larger value travels on its own, apart from the small calls. */
export const INLINE_VALUE_BYTES = 32 * 1024;

/** How long a refill lease may last, and a caller may wait for one. */
export const LEASE_TTL_MS_DEFAULT = 10_000;
export const LEASE_TTL_MS_MAX = 60_000;
export const LEASE_WAIT_MS_MAX = 60_000;

/** One attempt takes at most this much of a request, so that it fits a message. */
export const GROUP_KEYS_MAX = 256;
export const GROUP_BYTES_MAX = 128 * 1024;

/** The most that one message to a peer holds. */
export const BATCH_ITEMS_MAX = 1024;
export const BATCH_BYTES_MAX = 512 * 1024;
