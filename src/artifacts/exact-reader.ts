/** Reads a stream by lengths of the caller's choice. */
export class ExactReader {
  private rest: Uint8Array = new Uint8Array(0);

  constructor(private readonly source: AsyncIterator<Uint8Array>) {}

  /** The next `length` bytes, or fewer at the end. A piece is valid only until the next is asked for. */
  async *pieces(length: number): AsyncGenerator<Uint8Array> {
    for (let left = length; left > 0; ) {
      if (this.rest.length === 0) {
        const next = await this.source.next();
        if (next.done) return;
        this.rest = next.value;
      }
      const piece = this.rest.subarray(0, left);
      this.rest = this.rest.subarray(piece.length);
      left -= piece.length;
      yield piece;
    }
  }

  /** Gives the part of `buffer` that it could fill. */
  async fill(buffer: Buffer): Promise<Buffer> {
    let filled = 0;
    for await (const piece of this.pieces(buffer.length)) {
      buffer.set(piece, filled);
      filled += piece.length;
    }
    return buffer.subarray(0, filled);
  }

  /** Reads to the end that should come next, which lets a connection be used again. */
  async finish(): Promise<void> {
    await this.source.next();
    await this.source.return?.();
  }
}
