import { closeSync, fsyncSync, ftruncateSync, openSync, renameSync, unlinkSync, writeFileSync } from 'node:fs';
import { type FileHandle, mkdir, open, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { lockFolder } from '../artifacts/tiers/disk/lock.js';
import { SettingError } from '../base/errors.js';
import { ignore } from '../base/runtime.js';
import type { FileReader, SnapshotFolder } from '../kv/snapshot/folder.js';
import type { Configuration } from '../settings/read.js';

/** Values may be anybody's secrets. */
const FILE_MODE = 0o600;

const codeOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException).code;

function flushed(path: string, flags: string, change: (descriptor: number) => void): void {
  const descriptor = openSync(path, flags, FILE_MODE);
  try {
    change(descriptor);
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

function readerOf(file: FileHandle): FileReader {
  let buffer = Buffer.alloc(0);
  return {
    async read(length) {
      if (length > buffer.length) buffer = Buffer.allocUnsafeSlow(length + (length >> 3));
      let filled = 0;
      for (let got = 1; got > 0 && filled < length; filled += got) {
        got = (await file.read(buffer, filled, length - filled, null)).bytesRead;
      }
      return buffer.subarray(0, filled);
    },
    close: () => file.close().catch(ignore),
  };
}

export class RealSnapshotFolder implements SnapshotFolder {
  readonly checksum = crc32;
  private readonly filePath: string;
  private readonly partPath: string;

  constructor(private readonly path: string) {
    this.filePath = join(path, 'snapshot');
    this.partPath = join(path, 'snapshot.part');
  }

  async open(): Promise<FileReader | undefined> {
    try {
      return readerOf(await open(this.filePath, 'r'));
    } catch (error) {
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
      throw error;
    }
  }

  async replace(pieces: Iterable<Uint8Array>): Promise<void> {
    try {
      const file = await open(this.partPath, 'w', FILE_MODE);
      await writeFile(file, pieces)
        .then(() => file.sync())
        .finally(() => file.close());
      await rename(this.partPath, this.filePath);
    } catch (error) {
      await rm(this.partPath, { force: true }).catch(ignore);
      throw error;
    }
    this.flushNames();
  }

  replaceNow(bytes: Uint8Array): void {
    flushed(this.partPath, 'w', (descriptor) => writeFileSync(descriptor, bytes));
    renameSync(this.partPath, this.filePath);
    this.flushNames();
  }

  removeNow(): void {
    try {
      unlinkSync(this.filePath);
      this.flushNames();
    } catch {
      // A folder that takes no change of names may still hold a file that can be emptied.
      flushed(this.filePath, 'r+', (descriptor) => ftruncateSync(descriptor));
    }
  }

  private flushNames(): void {
    try {
      flushed(this.path, 'r', ignore);
    } catch (error) {
      // Some file systems cannot flush a folder.
      if (!['EINVAL', 'ENOTSUP', 'EISDIR'].includes(codeOf(error) ?? '')) throw error;
    }
  }
}

export interface OpenSnapshotFolder {
  folder: SnapshotFolder;
  close(): Promise<void>;
}

/** Rejects with a `SettingError` if another node holds the folder. Any other fault is logged once it matters. */
export async function openSnapshotFolder({
  settings,
  sources,
}: Configuration): Promise<OpenSnapshotFolder | undefined> {
  const { snapshotPath: path, diskPath, nodeId } = settings;
  if (path === undefined) return undefined;
  const unlock = await mkdir(path, { recursive: true, mode: 0o700 })
    .then(() => (path === diskPath ? undefined : lockFolder(path, nodeId)))
    .catch((error: Error) => {
      if (!codeOf(error)) throw new SettingError(`${sources.snapshotPath}: cannot use ${path}: ${error.message}`);
    });
  return { folder: new RealSnapshotFolder(path), close: async () => unlock?.() };
}
