import { rmSync } from 'node:fs';
import { utimes } from 'node:fs/promises';
import type { Log } from '../../../base/log.js';
import { ignore, type Runtime } from '../../../base/runtime.js';
import type { Stamp } from '../../../store/types.js';
import { type CopyWriter, type Edition, isNewer, type LocalRecord, type OpenCopy } from '../copies.js';
import { flushToDisk } from '../flush.js';
import { Catalog, type Entry, spaceOf } from './catalog.js';
import { codeOf, Faults, isDamage } from './faults.js';
import { Folder } from './folder.js';
import { Encoder, type Label } from './format.js';
import { labelOf, recordOf } from './labels.js';
import { FileReader } from './reader.js';
import { LOW_SHARE, Retention } from './retention.js';
import type { DiskStats } from './stats.js';

/** See `hasRoomToCopy`. */
const SETTLING_MS = 10 * 60_000;
const SETTLING_SHARE = 0.8;
/** A longer file is checked as it is read. To check it first would outlast the time-out of a peer's call. */
const CHECK_FIRST_BYTES_MAX = 64 * 1024 * 1024;
const TOUCH_GAP_MS = 60_000;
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

/** Reads and writes the artifacts and tombstones in one folder, which the caller has locked. */
export class Disk {
  /** What all uploads under way may take together, and so the most for one. Eviction can always free this much. */
  readonly roomBytes: number;
  /** The highest version that was found at the start. */
  highestVersion = 0;
  readonly catalog: Catalog;
  private readonly folder: Folder;
  private readonly faults: Faults;
  private readonly retention: Retention;
  private readonly counters = { hits: 0, writes: 0, bytesRead: 0, bytesWritten: 0 };
  private readonly settledAtMs: number;
  private cancelSweep: () => void = ignore;

  /** Reads the label of every file, before the node serves anything. */
  constructor(private readonly options: DiskOptions) {
    const { path, bytesMax, runtime } = options;
    this.roomBytes = Math.floor(bytesMax * LOW_SHARE);
    this.folder = new Folder(path);
    this.faults = new Faults(path, runtime, options.log);
    this.catalog = new Catalog(options.partitionCount, options.indexBytesMax, bytesMax);
    this.retention = new Retention(this.catalog, this.folder, this.faults, bytesMax, runtime);
    for (const name of this.folder.scanSync()) this.load(name);
    this.retention.makeRoom();
    this.settledAtMs = runtime.nowMs() + SETTLING_MS;
    this.sweep(0);
  }

  stats(): DiskStats {
    const { catalog, retention, faults } = this;
    const counters = { ...this.counters, ...retention.counters, ...faults.counters };
    return { maxBytes: this.options.bytesMax, usedBytes: retention.usedBytes, ...catalog.counts, ...counters };
  }

  /** The listener is told of every entry that goes. */
  onRemoval(listener: Retention['onRemoval']): void {
    this.retention.onRemoval = listener;
  }

  stop(): void {
    this.cancelSweep();
    this.retention.stop();
  }

  stat(id: string, isUse: boolean): LocalRecord | undefined {
    const entry = this.retention.find(id);
    if (entry?.live && isUse) this.touch(entry);
    return entry && recordOf(this.options.runtime, entry);
  }

  async open(id: string, isOnlyCopy = false): Promise<OpenCopy | undefined> {
    const entry = this.retention.find(id);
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
    return { record: recordOf(this.options.runtime, entry), read, release: () => reader.close() };
  }

  /** Its steps reject with a `StorageError`, and then leave what was held as it was. */
  writer(id: string, live = true): CopyWriter {
    const draft = this.folder.draft();
    const encoder = new Encoder();
    let countedBytes = 0;
    let hasEnded = false;
    const count = (bytes: number): void => {
      this.retention.draftBytes += bytes - countedBytes;
      countedBytes = bytes;
    };
    const fail = async (error: unknown): Promise<never> => {
      count(0);
      await draft.abandon();
      throw this.faults.noteFailedWrite(error);
    };
    return {
      write: async (bytes) => {
        count(spaceOf(draft.fileBytes + bytes.length));
        this.retention.makeRoom();
        await draft.append(encoder.add(bytes)).catch((error) => (hasEnded ? undefined : fail(error)));
        return true;
      },
      publish: async (stamp) => {
        hasEnded = true;
        const label = labelOf(this.options.runtime, id, stamp, live ? encoder.size : undefined);
        await draft
          .append(encoder.end(label))
          .then(() => draft.finish())
          .catch(fail);
        count(0);
        this.counters.writes++;
        this.counters.bytesWritten += label.size;
        await this.install(label, draft.name, draft.fileBytes);
      },
      discard: () => {
        if (hasEnded) return;
        hasEnded = true;
        count(0);
        void draft.abandon();
      },
    };
  }

  async putTombstone(id: string, stamp: Stamp): Promise<void> {
    if (!isNewer(stamp, this.retention.find(id))) return;
    try {
      await this.writeTombstone(id, stamp);
    } catch {
      // On a full disk the artifact has to go first. Until there is room for the tombstone, it is kept in memory.
      await this.forget(id, stamp);
      const label = labelOf(this.options.runtime, id, stamp, undefined);
      await this.writeTombstone(id, stamp).catch(() => this.install(label, this.folder.draft().name, 0));
    }
  }

  /** Makes the id's tombstone outlive a power cut. */
  async flush(id: string): Promise<void> {
    const entry = this.catalog.get(id);
    if (entry && !entry.live) await flushToDisk(this.options.runtime, this.folder.pathsTo(entry.name));
  }

  async forget(id: string, edition: Edition): Promise<void> {
    const entry = this.catalog.get(id);
    if (entry && !isNewer(entry, edition)) await this.retention.drop(entry);
  }

  /**
   * While a cluster comes up, the first nodes own everything for a time. If they evicted to make those copies, they
   * could lose artifacts that no other node holds.
   */
  hasRoomToCopy(bytes: number): boolean {
    const { runtime, bytesMax } = this.options;
    return runtime.nowMs() >= this.settledAtMs || this.retention.usedBytes + bytes <= bytesMax * SETTLING_SHARE;
  }

  private load(name: string): void {
    const path = this.folder.pathOf(name);
    try {
      const { label, fileBytes } = this.folder.labelSync(name);
      this.highestVersion = Math.max(this.highestVersion, label.version);
      const loser = this.retention.install(label, name, fileBytes);
      if (loser) rmSync(this.folder.pathOf(loser.name));
    } catch (error) {
      if (!isDamage(error)) throw error;
      this.faults.noteDamage(path, error);
      rmSync(path, { force: true });
    }
  }

  private async install(label: Label, name: string, fileBytes: number): Promise<void> {
    const loser = this.retention.install(label, name, fileBytes);
    this.retention.makeRoom();
    // Awaited: if both files outlived a crash, and the newer were then found damaged, the older would be served again.
    if (loser) await this.retention.unlink(loser);
  }

  private async writeTombstone(id: string, stamp: Stamp): Promise<void> {
    await this.writer(id, false).publish(stamp);
  }

  /** Drops what has expired, and writes the tombstones that are only in memory. */
  private sweep(first: number): void {
    const { partitionCount, runtime } = this.options;
    const end = Math.min(partitionCount, first + SWEEP_PARTITIONS);
    for (let partition = first; partition < end; partition++) {
      for (const id of this.catalog.ids(partition)) {
        const entry = this.retention.find(id);
        if (entry?.fileBytes === 0) this.writeTombstone(id, recordOf(runtime, entry)).catch(ignore);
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

  private noteReadFailure(entry: Entry, error: unknown): undefined {
    // It was replaced or evicted meanwhile.
    if (this.catalog.get(entry.id) !== entry) return;
    if (!isDamage(error)) return void this.faults.complain(error, 'a file of the disk tier cannot be read');
    this.faults.noteDamage(this.folder.pathOf(entry.name), error);
    void this.retention.drop(entry, true);
  }
}
