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
