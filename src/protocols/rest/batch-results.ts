import { ByteWriter } from '../../base/bytes.js';
import type { Reply } from '../../net/http/reply.js';
import type { BatchFormat } from './batch-formats.js';

const spare = new ByteWriter();

/** The reply to a batch read. A result goes straight into it, unless one before it is still to come. */
export class BatchResults {
  private readonly out: ByteWriter;
  private readonly early = new Map<number, Uint8Array>();
  /** The first index without a result. */
  next = 0;

  constructor(
    private readonly format: BatchFormat,
    count: number,
    expectedBytes: number,
  ) {
    this.out = new ByteWriter(expectedBytes);
    format.opening(this.out, count);
  }

  has(index: number): boolean {
    return index < this.next || this.early.has(index);
  }

  /** `totalBytes` is for the whole reply. */
  expect(totalBytes: number): void {
    this.out.reserve(totalBytes - this.out.length);
  }

  /** Where to write the result. Call `end` after it. */
  begin(index: number): ByteWriter {
    return index === this.next ? this.out : spare;
  }

  end(index: number): void {
    const { early } = this;
    if (index !== this.next) {
      early.set(index, spare.take());
      return;
    }
    for (this.next++; early.size > 0 && early.has(this.next); early.delete(this.next++)) {
      this.out.bytes(early.get(this.next) as Uint8Array);
    }
  }

  reply(): Reply {
    this.out.bytes(this.format.ending);
    return { status: 200, headers: this.format.headers, body: this.out.take() };
  }
}
