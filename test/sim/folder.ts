import { crc32 } from 'node:zlib';
import { sleep } from '../../src/base/runtime.js';
import type { SnapshotFolder } from '../../src/kv/snapshot/folder.js';
import type { SimProcess } from './process.js';

/** A snapshot folder in memory. Its work takes time, and ends with the process that asked for it. */
export class SimFolder {
  file: Buffer | undefined;
  /** A full disk can still remove a file. */
  fault: 'full' | 'read-only' | undefined;
  stepMs = 2;

  usedBy(process: SimProcess): SnapshotFolder {
    const step = (): Promise<void> => sleep(process, this.stepMs);
    const put = (bytes: Buffer | undefined): void => {
      if (this.fault === 'read-only' || (this.fault && bytes)) throw new Error(`the disk is ${this.fault}`);
      if (process.alive) this.file = bytes;
    };
    return {
      checksum: crc32,
      open: async () => {
        let rest = this.file;
        await step();
        const read = async (length: number): Promise<Uint8Array> => {
          await step();
          const bytes = (rest as Buffer).subarray(0, length);
          rest = rest?.subarray(length);
          return bytes;
        };
        return rest && { read, close: async () => {} };
      },
      replace: async (pieces) => {
        const written: Uint8Array[] = [];
        for (const piece of pieces) {
          written.push(piece);
          await step();
        }
        put(Buffer.concat(written));
      },
      replaceNow: (bytes) => put(Buffer.from(bytes)),
      removeNow: () => put(undefined),
    };
  }

  /** Flips a bit, at this share of the file. */
  damage(share: number): void {
    if (this.file) this.file[Math.floor(share * (this.file.length - 1))] ^= 1;
  }

  cut(share: number): void {
    this.file = this.file?.subarray(0, Math.floor(share * (this.file.length - 1)));
  }
}
