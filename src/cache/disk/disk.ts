import { rmSync } from 'node:fs';
import { unlink, utimes } from 'node:fs/promises';
import {
  type CopyWriter,
  type Edition,
  isNewer,
  type LocalRecord,
  type OpenCopy,
  StorageError,
} from '../../replication/artifacts/copies.js';
import { type LimitedLog, type Log, limitLog } from '../../store/log.js';
import type { Runtime } from '../../store/runtime.js';
import { ignore } from '../../store/runtime.js';
import type { Stamp } from '../../store/types.js';
import { Catalog, type Entry, spaceOf } from './catalog.js';
import { Folder } from './folder.js';
import { DamageError, Encoder, type Label } from './format.js';
import { FileReader } from './reader.js';
import type { DiskStats } from './stats.js';

const HIGH_SHARE = 0.85;
const LOW_SHARE = 0.7;
/** See `hasRoomToCopy`. */
const SETTLING_MS = 10 * 60_000;
const SETTLING_SHARE = 0.8;
/** Reading a longer file through would outlast another node's patience. */
const CHECK_FIRST_BYTES_MAX = 64 * 1024 * 1024;
const TOUCH_GAP_MS = 60_000;
const COMPLAINTS = { lines: 1, perMs: 10_000 };
const SWEEP_GAP_MS = 250;
const SWEEP_PARTITIONS = 16;

export interface DiskOptions {
  path: string;
  bytesMax: number;
  /** Memory for the index. */
  indexBytesMax: number;
  partitionCount: number;
  runtime: Runtime;
  log: Log;
}

const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException).code ?? '';
/** Running out of descriptors or memory says nothing about the file. */
const isDamage = (error: unknown): boolean => error instanceof DamageError || ['ENOENT', 'EIO'].includes(codeOf(error));

/** The artifacts and marks in one folder, which the caller has locked. */
export class Disk {
  /** For all uploads under way, and so for the largest. Eviction never has to go below it. */
  readonly roomBytes: number;
  /** The highest version that was found at the start. */
  highestVersion = 0;
  /** Told of every entry that goes. */
  onRemoval: (entry: Entry, isDamaged: boolean) => void = ignore;
  readonly catalog: Catalog;
  private readonly folder: Folder;
  private readonly counters = {
    hits: 0,
    writes: 0,
    failedWrites: 0,
    bytesRead: 0,
    bytesWritten: 0,
    evictions: 0,
    expired: 0,
    damaged: 0,
  };
  private readonly settledAtMs: number;
  private draftBytes = 0;
  private readonly logError: LimitedLog;
  private cancelSweep: () => void = ignore;

  /** Reads the label of every file, before the node serves anything. */
  constructor(private readonly options: DiskOptions) {
    this.logError = limitLog(options.log, 'error', options.runtime, COMPLAINTS);
    this.roomBytes = Math.floor(options.bytesMax * LOW_SHARE);
    this.folder = new Folder(options.path);
    this.catalog = new Catalog(options.partitionCount, options.indexBytesMax, options.bytesMax);
    for (const name of this.folder.scanSync()) this.load(name);
    this.makeRoom();
    this.settledAtMs = options.runtime.nowMs() + SETTLING_MS;
    this.sweep(0);
  }

  stats(): DiskStats {
    const { usedBytes, counts } = this.catalog;
    return { maxBytes: this.options.bytesMax, usedBytes: usedBytes + this.draftBytes, ...counts, ...this.counters };
  }

  stop(): void {
    this.cancelSweep();
  }

  stat(id: string, isUse: boolean): LocalRecord | undefined {
    const entry = this.find(id);
    if (entry?.live && isUse) this.touch(entry);
    return entry && this.recordOf(entry);
  }

  async open(id: string, isOnlyCopy = false): Promise<OpenCopy | undefined> {
    const entry = this.find(id);
    if (!entry?.live) return undefined;
    const checksAll = isOnlyCopy || entry.size <= CHECK_FIRST_BYTES_MAX;
    const reader = await FileReader.open(this.folder.pathOf(entry.name), entry, checksAll).catch((error) =>
      this.noteReadFailure(entry, error),
    );
    if (!reader) return undefined;
    this.counters.hits++;
    const read = async (start: number, end: number): Promise<Uint8Array[]> => {
      try {
        const pieces = await reader.read(start, end);
        for (const piece of pieces) this.counters.bytesRead += piece.length;
        return pieces;
      } catch (error) {
        // A reader that has gone closes the file under its last reads.
        if (codeOf(error) !== 'EBADF') this.noteReadFailure(entry, error);
        throw error;
      }
    };
    return { record: this.recordOf(entry), read, release: () => reader.close() };
  }

  /** Its steps reject with a `StorageError`, and then leave what was held as it was. */
  writer(id: string, live = true): CopyWriter {
    const draft = this.folder.draft();
    const encoder = new Encoder();
    let countedBytes = 0;
    let hasEnded = false;
    const count = (bytes: number): void => {
      this.draftBytes += bytes - countedBytes;
      countedBytes = bytes;
    };
    const fail = async (error: unknown): Promise<never> => {
      count(0);
      await draft.abandon();
      throw this.describeWriteFailure(error);
    };
    return {
      write: async (bytes) => {
        count(spaceOf(draft.fileBytes + bytes.length));
        this.makeRoom();
        await draft.append(encoder.add(bytes)).catch((error) => (hasEnded ? undefined : fail(error)));
        return true;
      },
      publish: async (stamp) => {
        hasEnded = true;
        const label = this.labelOf(id, stamp, live, encoder.size);
        await draft
          .append(encoder.end(label))
          .then(() => draft.finish())
          .catch(fail);
        count(0);
        this.counters.writes++;
        this.counters.bytesWritten += label.size;
        const loser = this.install(label, draft.name, draft.fileBytes);
        this.makeRoom();
        // If both outlived a crash, damage to the newer would bring the older back.
        if (loser) await this.unlink(loser);
      },
      discard: () => {
        if (hasEnded) return;
        hasEnded = true;
        count(0);
        void draft.abandon();
      },
    };
  }

  async mark(id: string, stamp: Stamp): Promise<void> {
    if (!isNewer(stamp, this.find(id))) return;
    try {
      await this.writer(id, false).publish(stamp);
    } catch {
      // On a full disk the artifact has to go first. Until there is room for the mark, it is kept in memory.
      await this.forget(id, stamp);
      await Promise.resolve(this.writer(id, false).publish(stamp)).catch(() => {
        this.install(this.labelOf(id, stamp, false, 0), this.folder.draft().name, 0);
        this.makeRoom();
      });
    }
  }

  async forget(id: string, edition: Edition): Promise<void> {
    const entry = this.catalog.get(id);
    if (entry && !isNewer(entry, edition)) await this.drop(entry);
  }

  /**
   * While a cluster comes up, the first nodes own everything for a time. If they evicted to make those copies, they
   * could lose artifacts that no other node holds.
   */
  hasRoomToCopy(bytes: number): boolean {
    const { runtime, bytesMax } = this.options;
    return runtime.nowMs() >= this.settledAtMs || this.stats().usedBytes + bytes <= bytesMax * SETTLING_SHARE;
  }

  private load(name: string): void {
    const path = this.folder.pathOf(name);
    try {
      const { label, fileBytes } = this.folder.labelSync(name);
      this.highestVersion = Math.max(this.highestVersion, label.version);
      const loser = this.install(label, name, fileBytes);
      if (loser) rmSync(this.folder.pathOf(loser.name));
    } catch (error) {
      if (!isDamage(error)) throw error;
      this.noteDamage(path, error);
      rmSync(path, { force: true });
    }
  }

  /** Keeps the newer of this and what is held, and gives the other. */
  private install(label: Label, name: string, fileBytes: number): Entry | undefined {
    const { id, version, origin, live, size, expiresAtMs, meta } = label;
    const entry = { id, version, origin, live, size, expiresAtMs, meta, name, fileBytes, touchedAtMs: undefined };
    const held = this.catalog.get(id);
    // A mark that was only in memory gives way to its file.
    if (held && (held.fileBytes > 0 ? !isNewer(entry, held) : isNewer(held, entry))) return entry;
    if (held) this.remove(held, false);
    this.catalog.add(entry);
    for (let surplus = this.catalog.surplus(); surplus; surplus = this.catalog.surplus()) this.evict(surplus);
    return held;
  }

  private makeRoom(): void {
    const isAbove = (share: number): boolean =>
      this.catalog.usedBytes + this.draftBytes > this.options.bytesMax * share;
    if (!isAbove(HIGH_SHARE)) return;
    for (let entry = this.catalog.leastRecent(); entry && isAbove(LOW_SHARE); entry = this.catalog.leastRecent()) {
      this.evict(entry);
    }
  }

  private evict(entry: Entry): void {
    this.counters.evictions++;
    this.catalog.noteEviction(entry);
    void this.drop(entry);
  }

  private drop(entry: Entry, isDamaged = false): Promise<void> {
    this.remove(entry, isDamaged);
    return this.unlink(entry);
  }

  private remove(entry: Entry, isDamaged: boolean): void {
    this.catalog.remove(entry);
    this.onRemoval(entry, isDamaged);
  }

  private unlink({ name }: Entry): Promise<void> {
    return unlink(this.folder.pathOf(name)).catch((error) => {
      if (codeOf(error) !== 'ENOENT') this.complain(error, 'a file of the disk tier cannot be removed');
    });
  }

  private find(id: string): Entry | undefined {
    const entry = this.catalog.get(id);
    if (!entry || entry.expiresAtMs === null || entry.expiresAtMs > this.wallMs()) return entry;
    this.counters.expired++;
    void this.drop(entry);
    return undefined;
  }

  private sweep(first: number): void {
    const { partitionCount, runtime } = this.options;
    const end = Math.min(partitionCount, first + SWEEP_PARTITIONS);
    for (let partition = first; partition < end; partition++) {
      for (const id of this.catalog.ids(partition)) {
        const entry = this.find(id);
        if (entry?.fileBytes !== 0) continue;
        Promise.resolve(this.writer(id, false).publish(this.recordOf(entry))).catch(ignore);
      }
    }
    this.cancelSweep = runtime.after(SWEEP_GAP_MS, () => this.sweep(end % partitionCount));
  }

  /** The file's time carries the order of use across a restart. */
  private touch(entry: Entry): void {
    this.catalog.touch(entry.id);
    const nowMs = this.options.runtime.nowMs();
    if (nowMs - (entry.touchedAtMs ?? -Infinity) < TOUCH_GAP_MS) return;
    entry.touchedAtMs = nowMs;
    const now = new Date();
    utimes(this.folder.pathOf(entry.name), now, now).catch(ignore);
  }

  private wallMs(): number {
    return this.options.runtime.wallUs() / 1000;
  }

  private labelOf(id: string, { version, origin, deadlineMs, meta }: Stamp, live: boolean, size: number): Label {
    const leftMs = deadlineMs - this.options.runtime.nowMs();
    const expiresAtMs = leftMs === Infinity ? null : Math.round(this.wallMs() + leftMs);
    return { id, version, origin, live, size, expiresAtMs, meta: meta ? Buffer.from(meta).toString('base64') : null };
  }

  private recordOf({ version, origin, live, size, expiresAtMs, meta }: Entry): LocalRecord {
    const deadlineMs = expiresAtMs === null ? Infinity : this.options.runtime.nowMs() + expiresAtMs - this.wallMs();
    const metaBytes = meta === null ? undefined : Buffer.from(meta, 'base64');
    return { version, origin, live, size, deadlineMs, meta: metaBytes, isOnDisk: true };
  }

  private noteReadFailure(entry: Entry, error: unknown): undefined {
    // It was replaced or evicted meanwhile.
    if (this.catalog.get(entry.id) !== entry) return;
    if (!isDamage(error)) return void this.complain(error, 'a file of the disk tier cannot be read');
    this.noteDamage(this.folder.pathOf(entry.name), error);
    void this.drop(entry, true);
  }

  private noteDamage(file: string, error: unknown): void {
    this.counters.damaged++;
    this.options.log.warn({ file, cause: (error as Error).message }, 'a damaged file was dropped from the disk tier');
  }

  private describeWriteFailure(error: unknown): StorageError {
    this.counters.failedWrites++;
    const isFull = ['ENOSPC', 'EDQUOT'].includes(codeOf(error));
    const cause = isFull ? 'the disk is full' : `the disk cannot be written (${codeOf(error)})`;
    const advice = isFull ? 'free some space, or lower SHOAL_DISK_MAX' : 'check SHOAL_DISK_PATH';
    this.complain(error, `${cause}: this node keeps what it has and refuses uploads; ${advice}`);
    return new StorageError(cause);
  }

  private complain(error: unknown, message: string): void {
    this.logError({ path: this.options.path, cause: (error as Error).message }, message);
  }
}
