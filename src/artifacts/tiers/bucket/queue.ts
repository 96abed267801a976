// The journal, `bucket-queue`, is its head line and then a JSON array on each line: "+" for queued or "-" for done, then
// "put", "delete" or "purge", the tenant, kind, team, key and version. A line that a power cut has damaged is left out.
import { appendFileSync, closeSync, fsyncSync, mkdirSync, openSync, readFileSync, renameSync } from 'node:fs';
import { dirname } from 'node:path';
import { SettingError } from '../../../base/errors.js';
import type { Log } from '../../../base/log.js';
import type { Runtime } from '../../../base/runtime.js';
import type { ArtifactName } from '../../types.js';
import { flushToDisk } from '../flush.js';

const JOURNAL_HEAD = 'shoal bucket queue 1';
/** About 13,000 changes with keys like Turborepo's. Deletions may take as much again. */
const QUEUE_BYTES_MAX = 4 * 1024 * 1024;
const CHANGE_OVERHEAD_BYTES = 240;
const STALE_LINES_MIN = 4096;
const REWRITE_RETRY_LINES = 256;

/** Something that the bucket may not know yet. A purge has the empty key. */
export interface Change extends ArtifactName {
  type: 'put' | 'delete' | 'purge';
  version: number;
}

/** The changes of one id replace each other. */
export function changeIdOf({ type, tenant, kind, team, key }: Omit<Change, 'version'>): string {
  return `${type === 'purge' ? 'p' : 'a'}${tenant}\0${kind}\0${team}\0${key}`;
}

const bytesOf = (id: string): number => CHANGE_OVERHEAD_BYTES + 2 * id.length;
const lineOf = (sign: '+' | '-', { type, tenant, kind, team, key, version }: Change): string =>
  `${JSON.stringify([sign, type, tenant, kind, team, key, version])}\n`;

/** The newest waiting change of each artifact, the oldest first. With a journal it outlives the process. */
export class ChangeQueue {
  private readonly changes = new Map<string, Change>();
  private bytes = 0;
  private file: number | undefined;
  private linesUntilRewrite = 0;
  private isFailing = false;

  constructor(
    private journalPath: string | undefined,
    private readonly log: Log,
    private readonly bytesMax = QUEUE_BYTES_MAX,
  ) {
    if (journalPath === undefined) return;
    this.journalPath = undefined;
    this.replay(journalPath);
    this.journalPath = journalPath;
    this.record('');
  }

  get size(): number {
    return this.changes.size;
  }

  values(): IterableIterator<Change> {
    return this.changes.values();
  }

  get(id: string): Change | undefined {
    return this.changes.get(id);
  }

  /** False if there is no room. */
  add(change: Change): boolean {
    const id = changeIdOf(change);
    const held = this.changes.get(id);
    if (held && held.version >= change.version) return true;
    if (!held) {
      if (this.bytes + bytesOf(id) > this.bytesMax * (change.type === 'put' ? 1 : 2)) return false;
      this.bytes += bytesOf(id);
    }
    this.changes.set(id, change);
    this.record(lineOf('+', change));
    return true;
  }

  /** A newer change of the same artifact stays. */
  finish(change: Change): void {
    const id = changeIdOf(change);
    if ((this.changes.get(id)?.version ?? Infinity) > change.version) return;
    this.changes.delete(id);
    this.bytes -= bytesOf(id);
    this.record(lineOf('-', change));
  }

  /** Makes the changes so far outlive a power cut. */
  async flush(runtime: Runtime): Promise<void> {
    if (this.journalPath !== undefined) await flushToDisk(runtime, [this.journalPath, dirname(this.journalPath)]);
  }

  close(): void {
    if (this.file !== undefined) closeSync(this.file);
    this.file = undefined;
    this.journalPath = undefined;
  }

  private replay(path: string): void {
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
    if (/^shoal bucket queue \d+$/.test(head) && head !== JOURNAL_HEAD) {
      throw new SettingError(`SHOAL_DISK_PATH: ${path} was written by a later release of shoal`);
    }
    const damagedLines = lines.filter((line) => line !== '' && line !== JOURNAL_HEAD && !this.replayLine(line)).length;
    if (damagedLines > 0) this.log.warn({ path, damagedLines }, "left out damaged lines of the bucket's queue");
  }

  private replayLine(line: string): boolean {
    try {
      const [sign, type, tenant, kind, team, key, version] = JSON.parse(line);
      const isText = [tenant, kind, team, key].every((part) => typeof part === 'string');
      if (!isText || !['put', 'delete', 'purge'].includes(type) || !Number.isSafeInteger(version)) return false;
      const change = { type, tenant, kind, team, key, version };
      if (sign === '-') this.finish(change);
      else this.add(change);
      return true;
    } catch {
      return false;
    }
  }

  /** Synchronous, so that the line has left the process before the change is acknowledged. */
  private record(line: string): void {
    if (this.journalPath === undefined) return;
    try {
      if (this.linesUntilRewrite-- <= 0) this.rewrite(this.journalPath);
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

  private rewrite(path: string): void {
    mkdirSync(dirname(path), { recursive: true });
    const file = openSync(`${path}.new`, 'w', 0o600);
    try {
      appendFileSync(
        file,
        `${JOURNAL_HEAD}\n${[...this.changes.values()].map((change) => lineOf('+', change)).join('')}`,
      );
      if (this.changes.size > 0) fsyncSync(file);
      renameSync(`${path}.new`, path);
    } catch (error) {
      closeSync(file);
      throw error;
    }
    if (this.file !== undefined) closeSync(this.file);
    this.file = file;
    this.linesUntilRewrite = STALE_LINES_MIN + this.changes.size;
    this.isFailing = false;
  }
}
