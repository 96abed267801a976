import { noteGarbage } from './garbage.js';

/** Up to here, a loop costs less than the view that a block copy needs. */
const LOOP_COPY_BYTES_MAX = 40;
/** Small, because a part that is still in use keeps its whole slab alive. */
export const SLAB_BYTES = 16 * 1024;
/** From here on, the call into native code pays. */
const NATIVE_BASE64_BYTES = 512;
const ALPHABET = Buffer.from('ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/');
/** The two base64 characters of each twelve bits. */
const PAIRS = Uint16Array.from({ length: 4096 }, (_, bits) => (ALPHABET[bits >> 6] << 8) | ALPHABET[bits & 63]);
const FOUR_DIGITS = Int32Array.from({ length: 10_000 }, (_, number) =>
  Buffer.from(String(number).padStart(4, '0')).readInt32LE(),
);
const [ZERO, QUOTE, BACKSLASH, PADDING] = Buffer.from('0"\\=');
const ABSENT = 0xffffffff;
const IS_LITTLE_ENDIAN = new Uint8Array(Uint16Array.of(1).buffer)[0] === 1;

export const NO_BYTES: Buffer = Buffer.alloc(0);

export function copyBytes(source: Uint8Array, from: number, target: Uint8Array, to: number, length: number): void {
  if (length === source.length && length > 8) target.set(source, to);
  else if (length > LOOP_COPY_BYTES_MAX) target.set(viewOf(source, from, length), to);
  else for (let index = 0; index < length; index++) target[to + index] = source[from + index];
}

/** Quicker than `subarray`, which on a Buffer goes through a constructor of Node's. */
export function viewOf(bytes: Uint8Array, from: number, length: number): Uint8Array {
  return new Uint8Array(bytes.buffer, bytes.byteOffset + from, length);
}

/** For bytes on loan that must outlast it. */
export function keptCopy(bytes: Uint8Array): Buffer {
  noteGarbage(bytes.length);
  return Buffer.from(bytes);
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Text that goes into many messages. It is kept as words, which are stored in far less time than a block copy takes. */
export class Phrase {
  readonly length: number;
  /** Eight bytes each. UTF-8 never spells a NaN, whose bits might not survive being loaded. */
  readonly words: Float64Array;
  /** The same memory, for a phrase whose characters change. */
  readonly bytes: Buffer;

  constructor(text: string) {
    this.length = Buffer.byteLength(text);
    this.words = new Float64Array(Math.ceil(this.length / 8));
    this.bytes = Buffer.from(this.words.buffer, 0, this.length);
    this.bytes.write(text);
  }
}

/** Builds messages one after another in shared slabs. What `take` has given out is never written again. */
export class ByteWriter {
  private slab = NO_BYTES;
  private view: DataView = new DataView(NO_BYTES.buffer);
  private start = 0;
  private end = 0;

  constructor(private readonly slabBytes = SLAB_BYTES) {}

  /** The bytes written since the last `take`. */
  get length(): number {
    return this.end - this.start;
  }

  take(): Buffer {
    const message = this.slab.subarray(this.start, this.end);
    this.start = this.end;
    if (this.slab.length > this.slabBytes) this.use(NO_BYTES, 0);
    return message;
  }

  /** As `take`, but the next message overwrites this one. Not for a writer whose messages are ever taken. */
  lend(): Buffer {
    const message = this.take();
    this.start = this.end = 0;
    return message;
  }

  /** Every method makes its own room. A good guess beforehand only saves copying. */
  reserve(bytes: number): void {
    if (this.end + bytes > this.slab.length) this.grow(bytes);
  }

  u8(value: number): void {
    this.reserve(1);
    this.slab[this.end++] = value;
  }

  u16(value: number): void {
    this.reserve(2);
    this.view.setUint16(this.end, value);
    this.end += 2;
  }

  u32(value: number): void {
    this.reserve(4);
    this.view.setUint32(this.end, value);
    this.end += 4;
  }

  f64(value: number): void {
    this.reserve(8);
    this.view.setFloat64(this.end, value);
    this.end += 8;
  }

  bytes(source: Uint8Array, from = 0, length = source.length): void {
    this.reserve(length);
    copyBytes(source, from, this.slab, this.end, length);
    this.end += length;
  }

  /** Writes the length, and then the bytes. */
  sized(bytes: Uint8Array | null): void {
    this.u32(bytes ? bytes.length : ABSENT);
    if (bytes) this.bytes(bytes);
  }

  phrase({ words, length }: Phrase): void {
    this.reserve(length + 7);
    const { view, end } = this;
    for (let word = 0; word < words.length; word++) view.setFloat64(end + 8 * word, words[word], IS_LITTLE_ENDIAN);
    this.end = end + length;
  }

  /** Writes the length, and then one byte for each character, or two if any needs that. */
  string(text: string): void {
    this.reserve(4 + 2 * text.length);
    const { slab } = this;
    const start = this.end + 4;
    let bits = 0;
    for (let index = 0; index < text.length; index++) {
      const code = text.charCodeAt(index);
      bits |= code;
      slab[start + index] = code;
    }
    const isWide = bits > 0xff;
    const bytes = isWide ? slab.write(text, start, 'utf16le') : text.length;
    this.view.setUint32(this.end, 2 * bytes + (isWide ? 1 : 0));
    this.end = start + bytes;
  }

  /** As UTF-8. */
  text(text: string, bytes = Buffer.byteLength(text)): void {
    this.reserve(bytes);
    this.end += this.slab.write(text, this.end, bytes);
  }

  /** As `JSON.stringify` writes it. */
  jsonString(text: string): void {
    this.reserve(text.length + 2);
    const { slab } = this;
    let at = this.end;
    slab[at++] = QUOTE;
    for (let index = 0; index < text.length; index++) {
      const code = text.charCodeAt(index);
      if (code < 0x20 || code > 0x7e || code === QUOTE || code === BACKSLASH) {
        this.text(JSON.stringify(text));
        return;
      }
      slab[at++] = code;
    }
    slab[at++] = QUOTE;
    this.end = at;
  }

  /** Writes a safe integer, 0 or more, as digits. It is done in two halves, because 32-bit division is far quicker. */
  decimal(value: number): void {
    if (value < 1e8) {
      this.digits(value | 0, digitsIn(value));
      return;
    }
    let high = Math.floor(value / 1e8);
    // The quotient of a number just below a multiple may have been rounded up to it.
    if (high * 1e8 > value) high--;
    this.digits(high | 0, digitsIn(high));
    this.digits((value - high * 1e8) | 0, 8);
  }

  base64(source: Uint8Array, from: number, length: number): void {
    this.reserve(Math.ceil(length / 3) * 4);
    const end = from + length;
    if (length >= NATIVE_BASE64_BYTES) {
      // In pieces, each a multiple of three, so that no string is as large as the value.
      for (let at = from; at < end; at += 3 * SLAB_BYTES) {
        const piece = asBuffer(source).toString('base64', at, Math.min(end, at + 3 * SLAB_BYTES));
        this.end += this.slab.write(piece, this.end, 'latin1');
      }
      return;
    }
    const { view, slab } = this;
    let to = this.end;
    let at = from;
    for (; at + 2 < end; at += 3, to += 4) {
      const bits = (source[at] << 16) | (source[at + 1] << 8) | source[at + 2];
      view.setInt32(to, (PAIRS[bits >> 12] << 16) | PAIRS[bits & 4095]);
    }
    if (at < end) {
      const bits = (source[at] << 16) | (at + 1 < end ? source[at + 1] << 8 : 0);
      view.setInt32(to, (PAIRS[bits >> 12] << 16) | PAIRS[bits & 4095]);
      to += 4;
      slab[to - 1] = PADDING;
      if (at + 1 === end) slab[to - 2] = PADDING;
    }
    this.end = to;
  }

  private digits(value: number, count: number): void {
    this.reserve(count);
    const { slab, view, end } = this;
    let at = end + count;
    let rest = value | 0;
    for (; at - end >= 4; at -= 4) {
      const high = (rest / 10_000) | 0;
      view.setInt32(at - 4, FOUR_DIGITS[(rest - high * 10_000) | 0], true);
      rest = high;
    }
    for (; at > end; rest = (rest / 10) | 0) slab[--at] = ZERO + (rest % 10);
    this.end = end + count;
  }

  private grow(bytes: number): void {
    const { length } = this;
    // The slack is for the few bytes that usually follow a large value.
    const slab = Buffer.allocUnsafe(Math.max(this.slabBytes, 2 * length, length + bytes + 512));
    noteGarbage(slab.length);
    copyBytes(this.slab, this.start, slab, 0, length);
    this.use(slab, length);
  }

  private use(slab: Buffer, filled: number): void {
    this.slab = slab;
    this.view = new DataView(slab.buffer, slab.byteOffset, slab.length);
    this.start = 0;
    this.end = filled;
  }
}

function digitsIn(value: number): number {
  let count = 1;
  for (let limit = 10; value >= limit; limit *= 10) count++;
  return count;
}

/** Reads what a `ByteWriter` wrote. Throws a `RangeError` past the end. */
export class ByteReader {
  private readonly view: DataView;
  private readonly source: Buffer;
  private at = 0;

  constructor(source: Uint8Array) {
    this.source = asBuffer(source);
    this.view = new DataView(source.buffer, source.byteOffset, source.length);
  }

  get isAtEnd(): boolean {
    return this.at >= this.source.length;
  }

  u8(): number {
    return this.view.getUint8(this.skip(1));
  }

  u16(): number {
    return this.view.getUint16(this.skip(2));
  }

  u32(): number {
    return this.view.getUint32(this.skip(4));
  }

  f64(): number {
    return this.view.getFloat64(this.skip(8));
  }

  string(): string {
    const header = this.u32();
    const start = this.skipWithin(header >>> 1);
    return this.source.toString(header & 1 ? 'utf16le' : 'latin1', start, this.at);
  }

  /** A view, not a copy. */
  sized(): Uint8Array | null {
    const length = this.u32();
    return length === ABSENT ? null : this.bytes(length);
  }

  bytes(length: number): Uint8Array {
    return viewOf(this.source, this.skipWithin(length), length);
  }

  /** Returns the offset of the skipped bytes. */
  skip(bytes: number): number {
    this.at += bytes;
    return this.at - bytes;
  }

  private skipWithin(bytes: number): number {
    if (this.at + bytes > this.source.length) throw new RangeError('the message ends too early');
    return this.skip(bytes);
  }
}
