import { copyBytes } from '../base/bytes.js';
import { invariant } from '../base/invariant.js';
import { Field, type Shape } from './layout.js';
import type { Memory } from './memory.js';
import { NONE, type Pages, type Ref } from './pages.js';
import type { Blob } from './types.js';

/** An artifact's bytes as they arrive. */
export class GrowingChain {
  size = 0;
  private first = NONE;
  private last = NONE;

  constructor(private readonly pages: Pages) {}

  append(bytes: Uint8Array): void {
    const { pages } = this;
    for (let done = 0; done < bytes.length; ) {
      const filled = this.size % pages.pageBytes;
      if (filled === 0) {
        const page = pages.take();
        if (this.last === NONE) this.first = page;
        else pages.link(this.last, page);
        this.last = page;
      }
      const length = Math.min(pages.pageBytes - filled, bytes.length - done);
      copyBytes(bytes, done, pages.segment(this.last).bytes, pages.offset(this.last) + filled, length);
      done += length;
      this.size += length;
    }
  }

  /** Gives the pages up to a record of this shape. */
  finish(shape: Shape): { valueChain: Ref; valueEnd: Uint8Array } {
    const valueEnd = Buffer.allocUnsafe(this.size - shape.chainedBytes);
    this.pages.readChain(this.last, 0, valueEnd.length, valueEnd);
    return { valueChain: this.pages.truncateChain(this.first, shape.chainedBytes), valueEnd };
  }

  free(): void {
    this.pages.freeChain(this.first);
  }
}

export function openBlob({ records, pages, pins }: Memory, ref: Ref, onRelease: () => void): Blob {
  const size = records.i32(ref, Field.size);
  const chain = records.valueChain(ref);
  const chainedBytes = records.chainedBytes(ref);
  // Slots move, so the part of the last page that lies in the slot is copied.
  const tail = records.value(ref, chainedBytes);
  let released = false;
  pins.pin(chain, chainedBytes);
  return {
    size,
    slices(start: number, end: number): Uint8Array[] {
      invariant(!released, 'a blob was read after its release');
      const views = pages.views(chain, start, Math.min(end, chainedBytes));
      const tailPart = tail.subarray(Math.max(0, start - chainedBytes), Math.max(0, end - chainedBytes));
      if (tailPart.length > 0) views.push(tailPart);
      return views;
    },
    release(): void {
      if (released) return;
      released = true;
      pins.unpin(chain);
      onRelease();
    },
  };
}
