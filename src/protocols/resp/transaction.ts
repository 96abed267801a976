import { asBuffer, ByteReader, ByteWriter } from '../../base/bytes.js';
import type { Words } from './wire/reader.js';

/** What a word takes besides its bytes, once its command runs. */
const WORD_BYTES = 128;

/** The commands after a MULTI. They are kept as bytes, so that a client which is slow to end it holds only what it sent. */
export class Transaction {
  /** A command was refused, so none will run. */
  isSpoiled = false;
  private out = new ByteWriter(0);
  private wordCount = 0;

  get bytes(): number {
    return this.out.length;
  }

  /** What counts against the limit of a command. */
  get cost(): number {
    return this.bytes + this.wordCount * WORD_BYTES;
  }

  add(words: Words): void {
    if (this.isSpoiled) return;
    this.wordCount += words.length;
    this.out.u32(words.length);
    for (const word of words) this.out.sized(word);
  }

  spoil(): void {
    this.isSpoiled = true;
    this.out = new ByteWriter(0);
    this.wordCount = 0;
  }

  takeCommands(): Words[] {
    const reader = new ByteReader(this.out.take());
    const commands: Words[] = [];
    while (!reader.isAtEnd)
      commands.push(Array.from({ length: reader.u32() }, () => asBuffer(reader.sized() as Uint8Array)));
    return commands;
  }
}
