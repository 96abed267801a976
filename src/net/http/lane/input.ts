export const NO_BYTES: Buffer = Buffer.alloc(0);

/** The bytes that a connection has received and not yet used. Chunks are joined only when a request spans them. */
export class Input {
  /** The unread bytes begin in here, at `offset`. */
  buffer = NO_BYTES;
  offset = 0;
  bytes = 0;
  private later: Buffer[] = [];

  push(chunk: Buffer): void {
    if (this.bytes === 0) this.buffer = chunk;
    else this.later.push(chunk);
    this.bytes += chunk.length;
  }

  /** Brings all unread bytes into `buffer`. */
  join(): void {
    if (this.later.length === 0) return;
    this.buffer = Buffer.concat([this.buffer.subarray(this.offset), ...this.later], this.bytes);
    this.offset = 0;
    this.later = [];
  }

  /** Only for bytes that are in `buffer`. */
  skip(bytes: number): void {
    this.bytes -= bytes;
    this.offset += bytes;
    if (this.bytes > 0) return;
    this.buffer = NO_BYTES;
    this.offset = 0;
  }
}
