import { GrowingChain, openBlob } from './blobs.js';
import { ARTIFACT, BOOKKEEPING_BYTES, LIVE, SIZE_MAX } from './layout.js';
import type { Memory } from './memory.js';
import { NONE } from './pages.js';
import type { Reclaimer } from './reclaimer.js';
import type { Reservations } from './reservations.js';
import type { Table } from './table.js';
import type { ArtifactRecord, ArtifactStore, Blob, BlobWriter, RemovalCause, Stamp } from './types.js';

const MARK_SHARE = 1 / 16;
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
    const { pageBytes } = memory.pages;
    const pageCount = Math.floor(reservations.bytesMax / pageBytes) - LABEL_PAGES;
    this.sizeMax = Math.min(SIZE_MAX, Math.max(0, pageCount * pageBytes));
    this.table = memory.artifacts;
  }

  get(id: string): ArtifactRecord | undefined {
    const ref = this.table.find(id);
    if (ref === NONE) return undefined;
    const { version, origin, deadlineMs, meta, live, size } = this.memory.read(ref, -1);
    // An expired artifact must not pass for the mark of a deletion.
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
    if (!(bytes >= 0 && bytes <= this.sizeMax)) {
      throw new RangeError(`an artifact of ${bytes} bytes does not fit in memory: the limit is ${this.sizeMax}`);
    }
    const { pages, records } = this.memory;
    const recordBytes = records.shape(id, undefined, 0).costBytes + pages.pageBytes + BOOKKEEPING_BYTES;
    const reservedBytes = Math.min(this.reservations.bytesMax, pages.roundUp(bytes) + recordBytes);
    await this.reservations.take(reservedBytes, signal);
    return this.writer(id, pages.roundUp(bytes), reservedBytes);
  }

  mark(id: string, stamp: Stamp): void {
    const { memory, reclaimer } = this;
    const { marks } = memory;
    const shape = memory.records.shape(id, stamp.meta, 0);
    this.remove(id, 'deleted');
    const othersBytesMax = memory.budget.maxBytes * MARK_SHARE - shape.costBytes;
    while (marks.length > 0 && marks.bytes > othersBytesMax) reclaimer.drop(marks.oldest, 'evicted');
    while (!reclaimer.makeRoom(shape.costBytes)) {
      if (marks.length === 0) return;
      reclaimer.drop(marks.oldest, 'evicted');
    }
    memory.write({ id, kind: ARTIFACT, stamp, shape, ghostEndMs: 0, valueChain: NONE, valueEnd: undefined }, NONE);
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

  private remove(id: string, cause: RemovalCause): void {
    const ref = this.table.find(id);
    if (ref !== NONE) this.reclaimer.drop(ref, cause);
  }

  private writer(id: string, capacityBytes: number, reservedBytes: number): BlobWriter {
    const { pages, budget } = this.memory;
    const chain = new GrowingChain(pages);
    let addedBytes = 0;
    let ended = false;
    const end = (settle: () => void): void => {
      ended = true;
      budget.reserve(-reservedBytes - addedBytes);
      settle();
      this.reservations.serve();
    };
    const assertOpen = (): void => {
      if (ended) throw new Error('the upload has already ended');
    };
    return {
      write: (bytes) => {
        assertOpen();
        const size = chain.size + bytes.length;
        const missingBytes = pages.roundUp(size) - capacityBytes - addedBytes;
        if (size > this.sizeMax || (missingBytes > 0 && !this.reservations.takeNow(missingBytes))) return false;
        addedBytes += Math.max(0, missingBytes);
        chain.append(bytes);
        return true;
      },
      publish: (stamp) => {
        assertOpen();
        end(() => this.install(id, stamp, chain));
      },
      discard: () => {
        if (!ended) end(() => chain.free());
      },
    };
  }

  private install(id: string, stamp: Stamp, chain: GrowingChain): void {
    const { memory, reclaimer, table } = this;
    const shape = memory.records.shape(id, stamp.meta, chain.size);
    if (shape.costBytes > memory.budget.freeBytes) this.remove(id, 'replaced');
    // The reservation covers all but unusually large metadata.
    if (reclaimer.makeRoom(shape.costBytes)) {
      const old = table.find(id);
      reclaimer.countRemoval(old, 'replaced');
      memory.write({ id, kind: ARTIFACT | LIVE, stamp, shape, ghostEndMs: 0, ...chain.finish(shape) }, old);
    } else {
      chain.free();
      reclaimer.removals.evicted++;
      table.noteEviction(table.hash(id), stamp.version);
    }
  }
}
