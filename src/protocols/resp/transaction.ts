import { asBuffer, ByteReader, ByteWriter } from '../../base/bytes.js';
import type { Words } from './wire/reader.js';

/** What a word takes besides its bytes, once its command runs. */
const WORD_BYTES = 128;
/** These describe the server at length, and EXEC makes all their replies in one turn. */
const DESCRIBING = /^(command|config|info)$/i;
const DESCRIBING_WORD_BYTES = 64 * 1024;

/** The commands after a MULTI. They are kept as bytes, so that a client which is slow to end it holds only what it sent. */
export class Transaction {
  /** A command was refused, so none will run. */
  isSpoiled = false;
  private out = new ByteWriter(0);
  private wordBytes = 0;

  get bytes(): number {
    return this.out.length;
  }

  /** What counts against the limit of a command. */
  get cost(): number {
    return this.bytes + this.wordBytes;
  }

  /** False if that is too much, which spoils it. The reader does not count inline commands, or those as short as DISCARD. */
  add(words: Words, costMax: number): boolean {
    if (this.isSpoiled) return true;
    const isDescribing = DESCRIBING.test(words[0].toString('latin1'));
    this.wordBytes += words.length * (isDescribing ? DESCRIBING_WORD_BYTES : WORD_BYTES);
    this.out.u32(words.length);
    for (const word of words) this.out.sized(word);
    if (this.cost > costMax) this.spoil();
    return !this.isSpoiled;
  }

  spoil(): void {
    this.isSpoiled = true;
    this.out = new ByteWriter(0);
    this.wordBytes = 0;
  }

  takeCommands(): Words[] {
    const reader = new ByteReader(this.out.take());
    const commands: Words[] = [];
    while (!reader.isAtEnd)
      commands.push(Array.from({ length: reader.u32() }, () => asBuffer(reader.sized() as Uint8Array)));
    return commands;
  }
}
