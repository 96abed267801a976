import { ByteWriter } from '../../base/bytes.js';
import type { Reply } from '../../net/http/reply.js';
import type { BatchFormat } from './batch-formats.js';

const spare = new ByteWriter();
/** Most replies are built and sent in one go. Memory that is used for one after another stays in the processor's cache. */
const SCRATCH_BYTES = 256 * 1024;
const scratch = new ByteWriter(SCRATCH_BYTES);
let isScratchFree = true;

/** The reply to a batch read. A result goes straight into it, unless one before it is still to come. */
export class BatchResults {
  private out: ByteWriter;
  private readonly early = new Map<number, Uint8Array>();
  /** The first index without a result. */
  next = 0;

  /** If `mayBorrow`, call `endLoan` before anything else runs. */
  constructor(
    private readonly format: BatchFormat,
    count: number,
    private readonly expectedBytes: number,
    mayBorrow = false,
  ) {
    const borrows = mayBorrow && isScratchFree && expectedBytes <= SCRATCH_BYTES;
    if (borrows) isScratchFree = false;
    this.out = borrows ? scratch : new ByteWriter(expectedBytes);
    format.opening(this.out, count);
  }

  /** Moves the results so far, if they have not been sent, to memory of their own. */
  endLoan(): void {
    if (this.out !== scratch) return;
    isScratchFree = true;
    this.out = new ByteWriter(this.expectedBytes);
    if (scratch.length > 0) this.out.bytes(scratch.lend());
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
    const { out, format } = this;
    out.bytes(format.ending);
    // A larger reply has outgrown the scratch memory, and takes what it grew into along.
    const isLent = out === scratch && out.length <= SCRATCH_BYTES;
    return { status: 200, headers: format.headers, body: out === scratch ? out.lend() : out.take(), isLent };
  }
}
