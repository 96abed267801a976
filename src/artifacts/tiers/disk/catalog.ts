import { LRUCache } from 'lru-cache';
import { BUCKETS_PER_PARTITION, bucketOf, hashId, partitionOf } from '../../../base/ids.js';
import type { Label } from './format.js';

/** The objects, numbers and table slots of one entry, besides its texts. */
const ENTRY_BYTES = 480;
const TOMBSTONE_SHARE = 1 / 8;
const DISK_BLOCK_BYTES = 4096;

export interface Entry extends Label {
  name: string;
  fileBytes: number;
  /** When a use was last noted on the file, on the monotonic clock. */
  touchedAtMs: number | undefined;
}

export const spaceOf = (fileBytes: number): number => Math.ceil(fileBytes / DISK_BLOCK_BYTES) * DISK_BLOCK_BYTES;

const memoryOf = ({ id, meta }: Entry): number => ENTRY_BYTES + 2 * id.length + (meta?.length ?? 0);
const digestOf = ({ id, version, origin }: Entry): number => hashId(`${version} ${origin} ${id}`);

/** What is on the disk, in order of use. Tombstones are kept apart, so that no run of uploads pushes them out. */
export class Catalog {
  usedBytes = 0;
  private tombstoneBytes = 0;
  // These only keep the order, and never evict: `Retention` does that, since it must remove the file too.
  private readonly artifacts = new LRUCache<string, Entry>({
    maxSize: Number.MAX_SAFE_INTEGER,
    sizeCalculation: memoryOf,
  });
  private readonly tombstones = new LRUCache<string, Entry>({
    maxSize: Number.MAX_SAFE_INTEGER,
    sizeCalculation: memoryOf,
  });
  private readonly partitions: (Set<string> | undefined)[];
  private readonly digests: Int32Array;
  private readonly evictedVersions: Float64Array;

  constructor(
    private readonly partitionCount: number,
    private readonly memoryBytesMax: number,
    private readonly diskBytesMax: number,
  ) {
    this.partitions = new Array(partitionCount);
    this.digests = new Int32Array(partitionCount);
    this.evictedVersions = new Float64Array(partitionCount * BUCKETS_PER_PARTITION);
  }

  get counts(): { artifacts: number; marks: number; indexBytes: number } {
    const { artifacts, tombstones } = this;
    return {
      artifacts: artifacts.size,
      marks: tombstones.size,
      indexBytes: artifacts.calculatedSize + tombstones.calculatedSize,
    };
  }

  get(id: string): Entry | undefined {
    return this.artifacts.peek(id) ?? this.tombstones.peek(id);
  }

  touch(id: string): void {
    this.artifacts.get(id);
  }

  /** The id must have no entry. */
  add(entry: Entry): void {
    (entry.live ? this.artifacts : this.tombstones).set(entry.id, entry);
    const partition = this.count(entry, 1);
    this.partitions[partition] ??= new Set();
    this.partitions[partition].add(entry.id);
  }

  remove(entry: Entry): void {
    (entry.live ? this.artifacts : this.tombstones).delete(entry.id);
    this.partitions[this.count(entry, -1)]?.delete(entry.id);
  }

  leastRecent(): Entry | undefined {
    return this.artifacts.rvalues().next().value ?? undefined;
  }

  /** The next entry to go, while the index outgrows its memory or the tombstones their share. */
  surplus(): Entry | undefined {
    const tombstoneShare = Math.max(
      this.tombstones.calculatedSize / this.memoryBytesMax,
      this.tombstoneBytes / this.diskBytesMax,
    );
    if (tombstoneShare > TOMBSTONE_SHARE) return this.tombstones.rvalues().next().value ?? undefined;
    return this.counts.indexBytes > this.memoryBytesMax ? this.leastRecent() : undefined;
  }

  ids(partition: number): string[] {
    return [...(this.partitions[partition] ?? [])];
  }

  digest(partition: number): number {
    return this.digests[partition] >>> 0;
  }

  noteEviction({ id, version }: Entry): void {
    this.evictedVersions[bucketOf(hashId(id), this.partitionCount)] = Math.max(version, this.evictedUpTo(id));
  }

  evictedUpTo(id: string): number {
    return this.evictedVersions[bucketOf(hashId(id), this.partitionCount)];
  }

  private count(entry: Entry, sign: 1 | -1): number {
    const partition = partitionOf(entry.id, this.partitionCount);
    this.digests[partition] += sign * digestOf(entry);
    this.usedBytes += sign * spaceOf(entry.fileBytes);
    if (!entry.live) this.tombstoneBytes += sign * spaceOf(entry.fileBytes);
    return partition;
  }
}
