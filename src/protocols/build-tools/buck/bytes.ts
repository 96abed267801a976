import { ExactReader } from '../../../artifacts/exact-reader.js';
import { badRequest } from '../../../net/http/errors.js';

export function int32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeInt32BE(value);
  return bytes;
}

/** Reads bytes that a client sent. Going past their end is a 400 that names `what`. */
export class Cursor {
  private offset = 0;

  constructor(
    private readonly bytes: Buffer,
    private readonly what: string,
  ) {}

  /** A count or a length cannot be more than the bytes that are left. */
  checkSize(size: number): number {
    if (size < 0) throw badRequest(`${this.what} has a negative count or length`);
    if (size > this.bytes.length - this.offset) throw badRequest(`${this.what} ends too soon`);
    return size;
  }

  take(size: number): Buffer {
    this.offset += this.checkSize(size);
    return this.bytes.subarray(this.offset - size, this.offset);
  }

  u8(): number {
    this.checkSize(1);
    return this.bytes[this.offset++];
  }

  size32(): number {
    return this.checkSize(this.take(4).readInt32BE());
  }

  expectEnd(): void {
    if (this.offset < this.bytes.length) throw badRequest(`${this.what} ends before its announced length`);
  }
}

/** Takes the first parts of a stream by their lengths, and then passes on the rest. */
export class PrefixReader {
  bytesRead = 0;
  private readonly reader: ExactReader;

  constructor(chunks: AsyncIterable<Uint8Array>) {
    this.reader = new ExactReader(chunks[Symbol.asyncIterator]());
  }

  /** Gives a copy. The caller has bounded `size`. */
  async read(size: number, what: string): Promise<Buffer> {
    const bytes = await this.reader.fill(Buffer.allocUnsafe(size));
    if (bytes.length < size) throw badRequest(`the body ends within ${what}`);
    this.bytesRead += size;
    return bytes;
  }

  async readSize(what: string, sizeMax: number): Promise<number> {
    const size = (await this.read(4, what)).readInt32BE();
    if (size < 0 || size > sizeMax) throw badRequest(`${what} must be from 0 to ${sizeMax}, not ${size}`);
    return size;
  }

  rest(): AsyncGenerator<Uint8Array> {
    return this.reader.pieces(Infinity);
  }
}
