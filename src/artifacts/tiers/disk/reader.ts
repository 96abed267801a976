import { type FileHandle, open } from 'node:fs/promises';
import { ignore } from '../../../base/runtime.js';
import { DamageError } from '../copies.js';
import type { Entry } from './catalog.js';
import { BLOCK_BYTES, FRAME_BYTES, readBlock } from './format.js';

/** One open file. It gives only bytes that passed their checksum, and stays readable when the file is removed. */
export class FileReader {
  /** The whole of an artifact of one block, once it is checked. */
  private onlyBlock: Buffer | undefined;

  private constructor(
    private readonly file: FileHandle,
    private readonly size: number,
  ) {}

  /** `checksAll` reads the file through first, so that damage shows before the first byte is sent. */
  static async open(path: string, { size, fileBytes }: Entry, checksAll: boolean): Promise<FileReader> {
    const reader = new FileReader(await open(path, 'r'), size);
    try {
      if ((await reader.file.stat()).size !== fileBytes) throw new DamageError('it has the wrong length');
      if (checksAll) await reader.check();
      return reader;
    } catch (error) {
      reader.close();
      throw error;
    }
  }

  async read(start: number, end: number): Promise<Uint8Array[]> {
    const pieces: Uint8Array[] = [];
    for (let offset = start - (start % BLOCK_BYTES); offset < Math.min(end, this.size); offset += BLOCK_BYTES) {
      const block = this.onlyBlock ?? (await readBlock(this.file, this.size, offset / BLOCK_BYTES));
      pieces.push(block.subarray(Math.max(0, start - offset), end - offset));
    }
    return pieces;
  }

  close(): void {
    this.file.close().catch(ignore);
  }

  private async check(): Promise<void> {
    if (this.size > BLOCK_BYTES) {
      const buffer = Buffer.allocUnsafe(FRAME_BYTES);
      for (let block = 0; block * BLOCK_BYTES < this.size; block++)
        await readBlock(this.file, this.size, block, buffer);
    } else if (this.size > 0) {
      this.onlyBlock = await readBlock(this.file, this.size, 0);
    }
  }
}
