import { TooLargeError } from '../../base/errors.js';
import type { SizeLimit } from '../../store/types.js';

/** Cuts an upload into chunks of the caller's size, counting bytes as they come. It never closes the body. */
export class BodyReader {
  bytesRead = 0;
  /** True once `read` has given the last byte. */
  hasEnded = false;
  private readonly pieces: AsyncIterator<Uint8Array>;
  private rest: Uint8Array = new Uint8Array(0);

  constructor(
    body: AsyncIterable<Uint8Array>,
    private readonly size: number | undefined,
    private readonly limit: SizeLimit,
  ) {
    this.checkLimit(size ?? 0);
    this.pieces = body[Symbol.asyncIterator]();
  }

  /** Fills `buffer`, or as much of it as the body has left, and gives that part. */
  async read(buffer: Uint8Array): Promise<Uint8Array> {
    let filled = 0;
    for (;;) {
      const count = Math.min(this.rest.length, buffer.length - filled);
      buffer.set(this.rest.subarray(0, count), filled);
      filled += count;
      this.rest = this.rest.subarray(count);
      // Reading on past a full buffer shows whether it is the last.
      if (this.rest.length > 0 || !(await this.nextPiece())) return buffer.subarray(0, filled);
    }
  }

  private async nextPiece(): Promise<boolean> {
    const piece = await this.pieces.next();
    if (piece.done) this.hasEnded = true;
    else this.rest = piece.value;
    this.bytesRead += this.rest.length;
    this.checkLimit(this.bytesRead);
    if (this.size !== undefined && (this.hasEnded ? this.bytesRead !== this.size : this.bytesRead > this.size)) {
      throw new RangeError(`the body does not have the ${this.size} bytes that were announced`);
    }
    return !this.hasEnded;
  }

  private checkLimit(bytes: number): void {
    const { sizeMax, quotaBytes } = this.limit;
    if (bytes <= sizeMax) return;
    const cause = quotaBytes === undefined ? '' : ` by the tenant's quota (max_memory) of ${quotaBytes} bytes`;
    throw new TooLargeError(`an artifact is limited to ${sizeMax} bytes${cause}`);
  }
}
