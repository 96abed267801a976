// What a node keeps in SHOAL_DISK_PATH:
//
//   format                   the format's number
//   artifacts/3e/3e….shoal   one file of `format.ts`, under a random name. Its time is its last use, to a minute
//   artifacts/3e/3e….part    a file being written
//   lock-…, holder           the running node's socket and its id: see `lock.ts`
//   bucket-queue             see `../bucket/journal.ts`
import { randomBytes } from 'node:crypto';
import { closeSync, existsSync, mkdirSync, openSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { type FileHandle, mkdir, open, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Log } from '../../../base/log.js';
import { ignore, type Runtime } from '../../../base/runtime.js';
import { flushToDisk } from '../flush.js';
import { FORMAT_VERSION, type Label, readLabelSync } from './format.js';

// Only what has such a name is ever read or removed, so the folder may hold other things.
const SHARD_NAME = /^[0-9a-f]{2}$/;
const FILE_NAME = /^([0-9a-f]{24})\.(shoal|part)$/;

/** The files of the disk tier. No name is used twice, so removing an old version cannot race with writing a new one. */
export class Folder {
  constructor(readonly path: string) {}

  /** Refuses the folder of a later release, whose files would all look damaged. */
  async checkFormat(runtime: Runtime, log: Log): Promise<void> {
    const path = join(this.path, 'format');
    const text = existsSync(path) ? readFileSync(path, 'utf8') : undefined;
    // A power cut can leave a file with its length and without its bytes.
    const found = text?.replaceAll('\0', '').trim();
    if (!found) {
      if (text !== undefined) log.warn({ path }, 'the format file was blank, as after a power cut; writing it again');
      await writeFile(path, `${FORMAT_VERSION}\n`).catch(ignore);
      // Flushed now, so that a tombstone's flush can stop at `artifacts`.
      await mkdir(join(this.path, 'artifacts'), { recursive: true, mode: 0o700 });
      await flushToDisk(runtime, [path, this.path, dirname(this.path)]);
    } else if (found !== String(FORMAT_VERSION)) {
      throw new Error(
        `it has the format ${JSON.stringify(found.slice(0, 20))}, and this release reads ${FORMAT_VERSION}`,
      );
    }
  }

  pathOf(name: string): string {
    return join(this.path, 'artifacts', name.slice(0, 2), `${name}.shoal`);
  }

  /** The file, and the folders that may be as new as it is. */
  pathsTo(name: string): string[] {
    const file = this.pathOf(name);
    return [file, dirname(file), dirname(dirname(file))];
  }

  /** The finished files, least recently used first. Removes the unfinished ones. */
  scanSync(): string[] {
    const root = join(this.path, 'artifacts');
    mkdirSync(root, { recursive: true, mode: 0o700 });
    const found: { name: string; usedAtMs: number }[] = [];
    for (const shard of readdirSync(root).filter((each) => SHARD_NAME.test(each))) {
      for (const file of readdirSync(join(root, shard))) {
        const [, name, ending] = FILE_NAME.exec(file) ?? [];
        if (!name?.startsWith(shard)) continue;
        if (ending === 'part') rmSync(join(root, shard, file));
        else found.push({ name, usedAtMs: statSync(this.pathOf(name)).mtimeMs });
      }
    }
    return found.sort((left, right) => left.usedAtMs - right.usedAtMs).map(({ name }) => name);
  }

  labelSync(name: string): { label: Label; fileBytes: number } {
    const descriptor = openSync(this.pathOf(name), 'r');
    try {
      return readLabelSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
  }

  draft(): Draft {
    const name = randomBytes(12).toString('hex');
    return new Draft(name, this.pathOf(name));
  }
}

/** A file being written. It gets its real name only when it is whole. */
export class Draft {
  fileBytes = 0;
  private file: Promise<FileHandle> | undefined;
  private readonly partPath: string;

  constructor(
    readonly name: string,
    private readonly path: string,
  ) {
    this.partPath = path.replace(/shoal$/, 'part');
  }

  async append(pieces: Uint8Array[]): Promise<void> {
    this.file ??= this.create();
    const file = await this.file;
    const bytes = pieces.reduce((sum, piece) => sum + piece.length, 0);
    const { bytesWritten } = await file.writev(pieces);
    // A disk that fills up takes a part without an error. Writing the rest brings out the cause.
    if (bytesWritten < bytes) await file.writeFile(Buffer.concat(pieces).subarray(bytesWritten));
    this.fileBytes += bytes;
  }

  async finish(): Promise<void> {
    await (await this.file)?.close();
    await rename(this.partPath, this.path);
  }

  /** Never rejects. */
  async abandon(): Promise<void> {
    await this.file?.then((file) => file.close()).catch(ignore);
    await rm(this.partPath, { force: true }).catch(ignore);
  }

  private async create(): Promise<FileHandle> {
    try {
      return await open(this.partPath, 'wx');
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
      await mkdir(dirname(this.partPath), { recursive: true, mode: 0o700 });
      return open(this.partPath, 'wx');
    }
  }
}
