import { invariant } from '../base/invariant.js';
import { GrowingChain, openBlob } from './blobs.js';
import { ARTIFACT, BOOKKEEPING_BYTES, LIVE, SIZE_MAX } from './layout.js';
import type { Memory } from './memory.js';
import { NONE } from './pages.js';
import type { Quota } from './quotas.js';
import type { Reclaimer } from './reclaimer.js';
import type { Reservations } from './reservations.js';
import type { Table } from './table.js';
import type { ArtifactRecord, ArtifactStore, Blob, BlobWriter, RemovalCause, SizeLimit, Stamp } from './types.js';

const TOMBSTONE_SHARE = 1 / 16;
/** `sizeMax` leaves this many pages for the id and the metadata. */
const LABEL_PAGES = 4;

export class Artifacts implements ArtifactStore {
  readonly sizeMax: number;
  private readonly table: Table;

  constructor(
    private readonly memory: Memory,
    private readonly reclaimer: Reclaimer,
    private readonly reservations: Reservations,
  ) {
    this.sizeMax = this.sizeWithin(reservations.bytesMax);
    this.table = memory.artifacts;
  }

  limitFor(id: string): SizeLimit {
    const quota = this.memory.quotas.forId(id);
    const sizeMax = this.sizeMaxUnder(quota);
    return { sizeMax, quotaBytes: sizeMax < this.sizeMax ? quota?.maxBytes : undefined };
  }

  get(id: string): ArtifactRecord | undefined {
    const ref = this.table.find(id);
    if (ref === NONE) return undefined;
    const { version, origin, deadlineMs, meta, live, size } = this.memory.read(ref, -1);
    // An expired artifact must not pass for a tombstone.
    if (!live && this.memory.isPastDeadline(ref)) return undefined;
    return { version, origin, deadlineMs, meta, live, size };
  }

  open(id: string): Blob | undefined {
    const ref = this.table.find(id);
    return this.memory.isLive(ref) ? openBlob(this.memory, ref, () => this.reservations.serve()) : undefined;
  }

  touch(id: string): boolean {
    const ref = this.table.find(id);
    return this.memory.isLive(ref) && this.memory.order.touch(ref);
  }

  async reserve(id: string, bytes: number, signal?: AbortSignal): Promise<BlobWriter> {
    const quota = this.memory.quotas.forId(id);
    const sizeMax = this.sizeMaxUnder(quota);
    if (!(bytes >= 0 && bytes <= sizeMax)) {
      const room = sizeMax < this.sizeMax ? "its tenant's quota" : 'memory';
      throw new RangeError(`an artifact of ${bytes} bytes does not fit in ${room}: the limit is ${sizeMax}`);
    }
    const { pages, records } = this.memory;
    const recordBytes = records.shape(id, undefined, 0).costBytes + pages.pageBytes + BOOKKEEPING_BYTES;
    const roomBytes = Math.min(this.reservations.bytesMax, quota?.maxBytes ?? Infinity);
    const reservedBytes = Math.min(roomBytes, pages.roundUp(bytes) + recordBytes);
    await this.reservations.take(reservedBytes, quota, signal);
    return this.writer(id, quota, pages.roundUp(bytes), reservedBytes);
  }

  putTombstone(id: string, stamp: Stamp): void {
    const { memory, reclaimer } = this;
    const { artifactTombstones } = memory;
    const shape = memory.records.shape(id, stamp.meta, 0);
    this.remove(id, 'deleted');
    const othersBytesMax = memory.budget.maxBytes * TOMBSTONE_SHARE - shape.costBytes;
    while (artifactTombstones.length > 0 && artifactTombstones.bytes > othersBytesMax)
      reclaimer.drop(artifactTombstones.oldest, 'evicted');
    const quota = memory.quotas.forId(id);
    // Without its tombstone a deleted artifact could come back, so where there is no room it overdraws the budget.
    reclaimer.makeRoomForRemnant(shape.costBytes, quota);
    memory.write(
      { id, kind: ARTIFACT, stamp, shape, ghostEndMs: 0, valueChain: NONE, valueEnd: undefined },
      NONE,
      'deleted',
    );
    reclaimer.repayOverdraft(quota);
  }

  forget(id: string): void {
    this.remove(id, 'dropped');
    this.reservations.serve();
  }

  scan(partition: number, visit: (id: string, version: number, live: boolean, size: number) => void): void {
    const { memory } = this;
    this.table.forEach(partition, (ref) => {
      const { version, live, size } = memory.read(ref, -1);
      if (live || !memory.isPastDeadline(ref)) visit(memory.records.id(ref), version, live, size);
    });
  }

  count(partition: number): number {
    return this.table.count(partition);
  }

  digest(partition: number): number {
    return this.table.digest(partition);
  }

  evictedUpTo(id: string): number {
    return this.table.evictedUpTo(id);
  }

  private sizeWithin(roomBytes: number): number {
    const { pageBytes } = this.memory.pages;
    return Math.min(SIZE_MAX, Math.max(0, (Math.floor(roomBytes / pageBytes) - LABEL_PAGES) * pageBytes));
  }

  private sizeMaxUnder(quota: Quota | undefined): number {
    return quota ? Math.min(this.sizeMax, this.sizeWithin(quota.maxBytes)) : this.sizeMax;
  }

  private remove(id: string, cause: RemovalCause): void {
    const ref = this.table.find(id);
    if (ref !== NONE) this.reclaimer.drop(ref, cause);
  }

  private writer(id: string, quota: Quota | undefined, capacityBytes: number, reservedBytes: number): BlobWriter {
    const { pages, budget } = this.memory;
    const chain = new GrowingChain(pages);
    let addedBytes = 0;
    let ended = false;
    const end = (settle: () => void): void => {
      ended = true;
      budget.reserve(-reservedBytes - addedBytes);
      quota?.reserve(-reservedBytes - addedBytes);
      settle();
      this.reservations.serve();
    };
    return {
      write: (bytes) => {
        invariant(!ended, 'an upload went on after its end');
        const size = chain.size + bytes.length;
        const missingBytes = pages.roundUp(size) - capacityBytes - addedBytes;
        if (size > this.sizeMaxUnder(quota)) return false;
        if (missingBytes > 0 && !this.reservations.takeNow(missingBytes, quota)) return false;
        addedBytes += Math.max(0, missingBytes);
        chain.append(bytes);
        return true;
      },
      publish: (stamp) => {
        invariant(!ended, 'an upload went on after its end');
        end(() => this.install(id, stamp, chain, reservedBytes + addedBytes));
      },
      discard: () => {
        if (!ended) end(() => chain.free());
      },
    };
  }

  private install(id: string, stamp: Stamp, chain: GrowingChain, reservedBytes: number): void {
    const { memory, reclaimer, table } = this;
    const shape = memory.records.shape(id, stamp.meta, chain.size);
    const quota = memory.quotas.forId(id);
    // The reservation covers all but unusually large metadata, and a quota that has changed since.
    const isCovered = shape.costBytes <= Math.min(reservedBytes, quota?.maxBytes ?? Infinity);
    if (!isCovered) this.remove(id, 'replaced');
    if (isCovered || reclaimer.makeRoom(shape.costBytes, quota)) {
      const old = table.find(id);
      memory.write({ id, kind: ARTIFACT | LIVE, stamp, shape, ghostEndMs: 0, ...chain.finish(shape) }, old, 'replaced');
      reclaimer.repayOverdraft(quota);
    } else {
      chain.free();
      memory.turnAway(table, id, stamp.version);
    }
  }
}
