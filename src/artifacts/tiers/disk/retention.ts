import { unlink } from 'node:fs/promises';
import { ignore, type Runtime } from '../../../base/runtime.js';
import { isNewer } from '../copies.js';
import type { Catalog, Entry } from './catalog.js';
import { codeOf, type Faults } from './faults.js';
import type { Folder } from './folder.js';
import type { Label } from './format.js';
import { hasExpired } from './labels.js';

/** Once the disk tier is fuller than the high share of its size, it evicts down to the low one. */
export const HIGH_SHARE = 0.85;
export const LOW_SHARE = 0.7;
/** A trim can remove tens of thousands of files. All at once, they would hold up every read and write. */
export const EVICTIONS_AT_ONCE = 64;

/** Decides which files stay: the newest version of each id, until it expires or its room is needed. */
export class Retention {
  readonly counters = { evictions: 0, expired: 0 };
  /** What the uploads under way take. */
  draftBytes = 0;
  /** Told of every entry that goes. */
  onRemoval: (entry: Entry, isDamaged: boolean) => void = ignore;
  private isTrimming = false;
  private isStopped = false;

  constructor(
    private readonly catalog: Catalog,
    private readonly folder: Folder,
    private readonly faults: Faults,
    private readonly bytesMax: number,
    private readonly runtime: Runtime,
  ) {}

  get usedBytes(): number {
    return this.catalog.usedBytes + this.draftBytes;
  }

  stop(): void {
    this.isStopped = true;
  }

  /** An entry that has expired is dropped, and not found. */
  find(id: string): Entry | undefined {
    const entry = this.catalog.get(id);
    if (!entry || !hasExpired(this.runtime, entry)) return entry;
    this.counters.expired++;
    void this.drop(entry);
    return undefined;
  }

  /** Keeps the newer of this and what is held, and gives the other, whose file the caller removes. */
  install(label: Label, name: string, fileBytes: number): Entry | undefined {
    const { id, version, origin, live, size, expiresAtMs, meta } = label;
    const entry = { id, version, origin, live, size, expiresAtMs, meta, name, fileBytes, touchedAtMs: undefined };
    const held = this.catalog.get(id);
    // A tombstone that was only in memory gives way to its file.
    if (held && (held.fileBytes > 0 ? !isNewer(entry, held) : isNewer(held, entry))) return entry;
    if (held) this.remove(held, false);
    this.catalog.add(entry);
    for (let surplus = this.catalog.surplus(); surplus; surplus = this.catalog.surplus()) void this.evict(surplus);
    return held;
  }

  /** Gets below the high share at once, and to the low one in the background. */
  makeRoom(): void {
    if (this.usedBytes <= this.bytesMax * HIGH_SHARE) return;
    if (!this.isTrimming) void this.trim();
    this.evictDownTo(HIGH_SHARE, Infinity);
  }

  /** Like `unlink`, it never rejects. */
  drop(entry: Entry, isDamaged = false): Promise<void> {
    this.remove(entry, isDamaged);
    return this.unlink(entry);
  }

  unlink({ name }: Entry): Promise<void> {
    return unlink(this.folder.pathOf(name)).catch((error) => {
      if (codeOf(error) !== 'ENOENT') this.faults.complain(error, 'a file of the disk tier cannot be removed');
    });
  }

  private async trim(): Promise<void> {
    this.isTrimming = true;
    while (!this.isStopped) {
      const removals = this.evictDownTo(LOW_SHARE, EVICTIONS_AT_ONCE);
      if (removals.length < EVICTIONS_AT_ONCE) break;
      await Promise.all(removals);
    }
    this.isTrimming = false;
  }

  private evictDownTo(share: number, countMax: number): Promise<void>[] {
    const removals: Promise<void>[] = [];
    while (removals.length < countMax && this.usedBytes > this.bytesMax * share) {
      const entry = this.catalog.leastRecent();
      if (!entry) break;
      removals.push(this.evict(entry));
    }
    return removals;
  }

  private evict(entry: Entry): Promise<void> {
    this.counters.evictions++;
    this.catalog.noteEviction(entry);
    return this.drop(entry);
  }

  private remove(entry: Entry, isDamaged: boolean): void {
    this.catalog.remove(entry);
    this.onRemoval(entry, isDamaged);
  }
}
