import { copyBytes, NO_BYTES } from '../../../base/bytes.js';
import { noteGarbage } from '../../../base/garbage.js';
import type { IdList } from '../../../base/id-list.js';
import { KEY_CHARACTERS_MAX } from '../../../kv/rules.js';
import { SMALL_READ_BYTES } from '../../../net/intake.js';
import { COMMAND_TOO_LARGE, valueTooLarge } from '../failures.js';
import { Failure } from '../reply.js';
import { splitInline } from './inline.js';

export const WORDS_MAX = 65_536;
export const INLINE_BYTES_MAX = 64 * 1024;
/** A word above the limit is passed over, and its command refused. Above this, the client is not speaking RESP. */
export const SKIPPED_BYTES_MAX = 512 * 1024 * 1024;
const DIGITS_MAX = 10;
const [STAR, DOLLAR, MINUS, ZERO, CR, LF, TAB, SPACE] = Buffer.from('*$-0\r\n\t ');
const GET_HEAD = Buffer.from('*2\r\n$3\r\nget\r\n$');
/** ORed with the input, it turns the name's capitals into small letters. */
const GET_HEAD_CASE = GET_HEAD.map((byte) => (byte > 0x60 ? 0x20 : 0));
const HTTP_LINE = /^(post|host:)\s|\sHTTP\/\d\.\d\r?$/i;

export type Words = readonly Buffer[];

/** The connection cannot go on. The message is for the client. */
export class ProtocolError extends Error {}

/** A web page can make a browser speak HTTP, TLS or STUN to any port, with commands of its choice further in. */
export class ForeignProtocolError extends ProtocolError {}

export interface ReaderLimits {
  wordBytesMax: number;
  commandBytesMax: number;
}

/**
 * Finds commands in the bytes of one connection, however they are cut up, and looks at each byte about once. Bytes are
 * never overwritten, so words can be slices of them.
 */
export class CommandReader {
  /** What the first command is known to take in all, while it is not whole. */
  neededBytes = 0;
  private buffer = NO_BYTES;
  private start = 0;
  private end = 0;
  /** How much of the first command has been checked. */
  private scanned = 0;
  /** Undefined before its first line. */
  private wordsLeft: number | undefined;
  private isInline = false;
  private refusal: Failure | undefined;
  private bytesToSkip = 0;
  /** Where the line that `numberAt` last read ends. */
  private lineEnd = 0;

  /** Of the bytes that no command has taken yet. */
  get length(): number {
    return this.end - this.start;
  }

  get source(): Buffer {
    return this.buffer;
  }

  get isMidCommand(): boolean {
    return this.length > 0 || this.refusal !== undefined;
  }

  /** Whether little can follow the word that is arriving. */
  get isNearEnd(): boolean {
    const head = this.buffer.toString('latin1', this.start, this.start + 13);
    return this.wordsLeft === 1 || /^\*\d\r\n\$3\r\nset\r\n/i.test(head);
  }

  add(bytes: Buffer, length: number): void {
    if (this.end + length > this.buffer.length) {
      const held = this.length;
      const size = Math.max(2 * held, held + length, this.neededBytes) + SMALL_READ_BYTES;
      const buffer = held === 0 ? Buffer.allocUnsafe(length) : Buffer.allocUnsafeSlow(size);
      noteGarbage(buffer.length);
      copyBytes(this.buffer, this.start, buffer, 0, held);
      this.buffer = buffer;
      this.start = 0;
      this.end = held;
    }
    copyBytes(bytes, 0, this.buffer, this.end, length);
    this.end += length;
  }

  clear(): void {
    this.finish(this.end);
    this.trim();
  }

  /** An idle connection holds nothing, and a few bytes do not keep the large command before them in memory. */
  trim(): void {
    const { buffer, start, length } = this;
    if (length > 0 && buffer.length <= 4 * Math.max(length, this.neededBytes, SMALL_READ_BYTES)) return;
    this.buffer = length === 0 ? NO_BYTES : Buffer.allocUnsafeSlow(length);
    copyBytes(buffer, start, this.buffer, 0, length);
    this.start = 0;
    this.end = length;
  }

  /** Whether a whole command is there. Throws a `ProtocolError`. */
  hasCommand(limits: ReaderLimits): boolean {
    if (this.wordsLeft === undefined && !this.scanFirstLine()) return false;
    while (this.skip() && this.wordsLeft !== 0) if (!this.scanWord(limits)) return false;
    return this.bytesToSkip === 0;
  }

  /** After `hasCommand`. There may be no words. A command beyond the limits gives its reply instead. */
  take(): Words | Failure {
    const { buffer, start, refusal, isInline } = this;
    const end = start + this.scanned;
    this.finish(end);
    if (refusal) return refusal;
    if (isInline) return this.inlineWords(buffer.toString('latin1', start, end - 1));
    const words: Buffer[] = [];
    this.numberAt(start);
    for (let at = this.lineEnd; at < end; ) {
      const size = this.numberAt(at) as number;
      words.push(buffer.subarray(this.lineEnd, this.lineEnd + size));
      at = this.lineEnd + size + 2;
    }
    return words;
  }

  /** After `hasCommand`. */
  get isAtGet(): boolean {
    return this.refusal === undefined && this.isGetAt(this.start);
  }

  /** Takes the GETs of printable keys that come next, and makes no words of them. `keys` lies over `source`. */
  takeGets(keys: IdList, countMax: number): void {
    const { buffer, end } = this;
    while (keys.length < countMax && this.isGetAt(this.start)) {
      const size = this.numberAt(this.start + GET_HEAD.length - 1);
      if (size === undefined || !(size > 0 && size <= KEY_CHARACTERS_MAX)) return;
      const from = this.lineEnd;
      const to = from + size;
      if (to + 2 > end || buffer[to] !== CR || buffer[to + 1] !== LF) return;
      for (let at = from; at < to; at++) if (buffer[at] <= SPACE || buffer[at] > 0x7e) return;
      keys.addBytes(from, to);
      this.finish(to + 2);
    }
  }

  private isGetAt(start: number): boolean {
    const { buffer } = this;
    if (start + GET_HEAD.length > this.end) return false;
    for (let at = 0; at < GET_HEAD.length; at++) {
      if ((buffer[start + at] | GET_HEAD_CASE[at]) !== GET_HEAD[at]) return false;
    }
    return true;
  }

  private finish(end: number): void {
    this.start = end;
    this.scanned = this.neededBytes = 0;
    this.wordsLeft = this.refusal = undefined;
  }

  private scanFirstLine(): boolean {
    if (this.length === 0) return false;
    const first = this.buffer[this.start];
    this.isInline = first !== STAR;
    if (this.isInline) return this.scanInline(first);
    const count = this.numberAt(this.start);
    if (count === undefined) return false;
    if (!(count < 2 ** 31)) throw new ProtocolError('invalid multibulk length');
    if (count > WORDS_MAX) this.refusal = new Failure(`ERR a command may have at most ${WORDS_MAX} words`);
    this.wordsLeft = Math.max(0, count);
    this.scanned = this.lineEnd - this.start;
    return true;
  }

  private scanInline(first: number): boolean {
    if (first < SPACE && first !== CR && first !== LF && first !== TAB) throw new ForeignProtocolError('not RESP');
    const seen = this.buffer.subarray(this.start, Math.min(this.end, this.start + INLINE_BYTES_MAX));
    const lineEnd = seen.indexOf(LF, this.scanned);
    if (lineEnd < 0 && seen.length === INLINE_BYTES_MAX) throw new ProtocolError('too big inline request');
    this.scanned = lineEnd < 0 ? seen.length : lineEnd + 1;
    if (lineEnd >= 0) this.wordsLeft = 0;
    return lineEnd >= 0;
  }

  private inlineWords(line: string): Words {
    if (HTTP_LINE.test(line)) throw new ForeignProtocolError('this port speaks the Redis protocol, not HTTP');
    const words = splitInline(line);
    if (!words) throw new ProtocolError('unbalanced quotes in request');
    return words;
  }

  private scanWord({ wordBytesMax, commandBytesMax }: ReaderLimits): boolean {
    const { buffer, start } = this;
    const at = start + this.scanned;
    if (at === this.end) return false;
    if (buffer[at] !== DOLLAR) throw new ProtocolError(`expected '$', got '${String.fromCharCode(buffer[at])}'`);
    const size = this.numberAt(at);
    if (size === undefined) return false;
    if (!(size >= 0 && size <= SKIPPED_BYTES_MAX)) throw new ProtocolError('invalid bulk length');
    const end = this.lineEnd + size + 2;
    if (size > wordBytesMax) this.refusal ??= valueTooLarge(wordBytesMax).failure;
    if (end - start > commandBytesMax) this.refusal ??= COMMAND_TOO_LARGE;
    if (this.refusal) {
      this.start = this.lineEnd;
      this.scanned = this.neededBytes = 0;
      this.bytesToSkip = size + 2;
    } else {
      this.neededBytes = end - start;
      if (end > this.end) return false;
      if (buffer[end - 2] !== CR || buffer[end - 1] !== LF) throw new ProtocolError('a bulk string lacks its CRLF');
      this.scanned = end - start;
    }
    (this.wordsLeft as number)--;
    return true;
  }

  /** False if there is more to pass over than has come. */
  private skip(): boolean {
    const bytes = Math.min(this.bytesToSkip, this.length);
    this.start += bytes;
    this.bytesToSkip -= bytes;
    return this.bytesToSkip === 0;
  }

  /** The number on the line whose type is at `typeAt`. Undefined if the line has not ended; NaN if it holds none. */
  private numberAt(typeAt: number): number | undefined {
    const { buffer, end } = this;
    const isNegative = typeAt + 1 < end && buffer[typeAt + 1] === MINUS;
    const first = typeAt + (isNegative ? 2 : 1);
    let value = 0;
    for (let at = first; at + 1 < end; at++) {
      const digit = buffer[at] - ZERO;
      if (digit < 0 || digit > 9 || at - first === DIGITS_MAX) {
        const isPadded = buffer[first] === ZERO && (isNegative || at > first + 1);
        if (at === first || isPadded || buffer[at] !== CR || buffer[at + 1] !== LF) return Number.NaN;
        this.lineEnd = at + 2;
        return isNegative ? -value : value;
      }
      value = value * 10 + digit;
    }
    return undefined;
  }
}
