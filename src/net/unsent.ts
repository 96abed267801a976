import type { Socket } from 'node:net';
import { SLAB_BYTES } from '../base/bytes.js';
import type { Limiter } from '../base/limiter.js';

/** Counts the replies that wait in a socket because its client has not read those before them. */
export class Unsent {
  bytes = 0;

  constructor(
    private readonly socket: Socket,
    private readonly limiter: Limiter,
    private readonly onEmpty: () => void,
  ) {}

  /** For every write to the socket. */
  readonly onWritten = (): void => {
    if (this.bytes === 0 || this.socket.writableLength > 0) return;
    this.clear();
    this.onEmpty();
  };

  /** After a write that the socket did not take whole. */
  count(): void {
    // Even a short reply keeps alive the whole slab that it was encoded in.
    this.set(this.socket.writableLength + SLAB_BYTES);
  }

  clear(): void {
    this.set(0);
  }

  private set(bytes: number): void {
    this.limiter.forceTake(bytes);
    this.limiter.release(this.bytes);
    this.bytes = bytes;
  }
}
