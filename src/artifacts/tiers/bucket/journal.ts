// The journal, `bucket-queue`, is its head line and then a JSON array on each line: "+" for queued or "-" for done, then
// "put", "delete" or "purge", the tenant, kind, team, key and version. A line that a power cut has damaged is left out.
import { appendFileSync, closeSync, fsyncSync, mkdirSync, openSync, readFileSync, renameSync } from 'node:fs';
import { dirname } from 'node:path';
import { SettingError } from '../../../base/errors.js';
import type { Log } from '../../../base/log.js';
import type { Runtime } from '../../../base/runtime.js';
import type { ArtifactName } from '../../types.js';
import { flushToDisk } from '../flush.js';

const HEAD = 'shoal bucket queue 1';
/** The file is written anew after this many lines more than the queue had changes. */
const STALE_LINES_MIN = 4096;
const REWRITE_RETRY_LINES = 256;

/** Something that the bucket may not know yet. A purge has the empty key. */
export interface Change extends ArtifactName {
  type: 'put' | 'delete' | 'purge';
  version: number;
}

type Sign = '+' | '-';

const lineOf = (sign: Sign, { type, tenant, kind, team, key, version }: Change): string =>
  `${JSON.stringify([sign, type, tenant, kind, team, key, version])}\n`;

/** Undefined for a damaged line. */
function parseLine(line: string): { sign: Sign; change: Change } | undefined {
  try {
    const [sign, type, tenant, kind, team, key, version] = JSON.parse(line);
    const isText = [tenant, kind, team, key].every((part) => typeof part === 'string');
    if (!isText || !['put', 'delete', 'purge'].includes(type) || !Number.isSafeInteger(version)) return undefined;
    return { sign, change: { type, tenant, kind, team, key, version } };
  } catch {
    return undefined;
  }
}

/** Calls `visit` for each line, oldest first. Throws a `SettingError` if the file is there but cannot be used. */
export function replayJournal(path: string, log: Log, visit: (sign: Sign, change: Change) => void): void {
  let text = '';
  try {
    text = readFileSync(path, 'utf8');
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    if (code !== 'ENOENT') throw new SettingError(`SHOAL_DISK_PATH: cannot read the bucket's queue: ${message}`);
  }
  // A power cut can leave NUL bytes in place of any block, the first included. JSON has none of its own.
  const lines = text.split(/\n|(?<=\0)(?!\0)/);
  const [head] = lines;
  if (/^shoal bucket queue \d+$/.test(head) && head !== HEAD) {
    throw new SettingError(`SHOAL_DISK_PATH: ${path} was written by a later release of shoal`);
  }
  let damagedLines = 0;
  for (const line of lines) {
    if (line === '' || line === HEAD) continue;
    const parsed = parseLine(line);
    if (parsed) visit(parsed.sign, parsed.change);
    else damagedLines++;
  }
  if (damagedLines > 0) log.warn({ path, damagedLines }, "left out damaged lines of the bucket's queue");
}

/** Keeps a queue's changes in a file. It never throws: when the disk fails, the queue goes on in memory. */
export class Journal {
  private file: number | undefined;
  private linesUntilRewrite = 0;
  private isFailing = false;

  /** Writes the file anew. `queued` is the queue's own map, which is read again for each rewrite. */
  constructor(
    private readonly path: string,
    private readonly queued: ReadonlyMap<string, Change>,
    private readonly log: Log,
  ) {
    this.write('');
  }

  /** Synchronous, so that the line has left the process before the change is acknowledged. */
  record(sign: Sign, change: Change): void {
    this.write(lineOf(sign, change));
  }

  flush(runtime: Runtime): Promise<void> {
    return flushToDisk(runtime, [this.path, dirname(this.path)]);
  }

  close(): void {
    if (this.file !== undefined) closeSync(this.file);
    this.file = undefined;
  }

  private write(line: string): void {
    try {
      if (this.linesUntilRewrite-- <= 0) this.rewrite();
      // After a failed write the last line may be cut.
      else if (this.file !== undefined) appendFileSync(this.file, this.isFailing ? `\n${line}` : line);
    } catch (error) {
      if (!this.isFailing)
        this.log.warn({ err: error }, "cannot write the bucket's queue to disk; it goes on in memory");
      this.isFailing = true;
      if (this.linesUntilRewrite < 0 || this.linesUntilRewrite > REWRITE_RETRY_LINES)
        this.linesUntilRewrite = REWRITE_RETRY_LINES;
    }
  }

  private rewrite(): void {
    const { path, queued } = this;
    mkdirSync(dirname(path), { recursive: true });
    const file = openSync(`${path}.new`, 'w', 0o600);
    try {
      appendFileSync(file, `${HEAD}\n${[...queued.values()].map((change) => lineOf('+', change)).join('')}`);
      if (queued.size > 0) fsyncSync(file);
      renameSync(`${path}.new`, path);
    } catch (error) {
      closeSync(file);
      throw error;
    }
    this.close();
    this.file = file;
    this.linesUntilRewrite = STALE_LINES_MIN + queued.size;
    this.isFailing = false;
  }
}
