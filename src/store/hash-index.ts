import type { IdList } from '../base/id-list.js';
import { partitionOfHash } from '../base/ids.js';
import { invariant } from '../base/invariant.js';
import { NONE, type Pages, type Ref } from './pages.js';
import type { Records } from './records.js';
import { Slabs } from './slabs.js';

// A cell is two words: a hash and an address. A block is 31 cells, then the partition and place that it belongs to.
const BLOCK_BYTES = 256;
const CELLS_PER_BLOCK = 31;
const HASH = 0;
const REF = 4;
const BLOCK_PARTITION = 248;
const BLOCK_PLACE = 252;

const LOAD_MAX = 0.75;
const LOAD_MIN = 0.45;
const LOAD_AFTER_RESIZE = 0.6;

const PREFETCH_MAX = 256;
const addresses = new Int32Array(PREFETCH_MAX);
const cells = new Int32Array(PREFETCH_MAX);

const cellCount = (blocks: Ref[]): number => blocks.length * CELLS_PER_BLOCK;
const blocksFor = (count: number): number => Math.max(1, Math.ceil(count / LOAD_AFTER_RESIZE / CELLS_PER_BLOCK));
// The hash's high bits choose the cell, since the low ones chose the partition.
const homeOf = (blocks: Ref[], hash: number): number => (((hash >>> 0) * cellCount(blocks)) / 2 ** 32) | 0;
const after = (blocks: Ref[], cell: number): number => (cell + 1 === cellCount(blocks) ? 0 : cell + 1);

/**
 * Finds records by id. Each partition has an open-addressing array of its own, so a scan or a resize deals with a
 * small part of the store. The arrays lie in the pool: outside it, resizing left a tenth of the budget as garbage.
 */
export class HashIndex {
  private readonly partitions: (Ref[] | undefined)[];
  private readonly counts: number[];
  private readonly slabs: Slabs;
  private readonly blocksPerPage: number;

  constructor(
    private readonly pages: Pages,
    private readonly records: Records,
    partitionCount: number,
  ) {
    this.partitions = new Array(partitionCount).fill(undefined);
    this.counts = new Array(partitionCount).fill(0);
    this.slabs = new Slabs(pages);
    this.blocksPerPage = pages.pageBytes / BLOCK_BYTES;
  }

  count(partition: number): number {
    return this.counts[partition];
  }

  /** The id is text, or the one at `index` of a list. */
  find(partition: number, hash: number, id: string | IdList, index = 0): Ref {
    const blocks = this.partitions[partition];
    if (!blocks) return NONE;
    const { pages, records } = this;
    for (let cell = homeOf(blocks, hash); ; cell = after(blocks, cell)) {
      const block = blocks[(cell / CELLS_PER_BLOCK) | 0];
      const { i32 } = pages.segment(block);
      const at = pages.offset(block) + (cell % CELLS_PER_BLOCK) * 8;
      const ref = i32[(at + REF) >> 2];
      if (ref === NONE) return ref;
      if (i32[(at + HASH) >> 2] !== hash) continue;
      if (typeof id === 'string' ? records.hasId(ref, id) : records.hasListedId(ref, id, index)) return ref;
    }
  }

  /**
   * Brings what `find` will read for these hashes into the processor's cache. A look-up is a chain of three loads that
   * each wait for main memory. Taken step by step for all keys, the loads do not depend on each other, and overlap.
   */
  prefetch(hashes: readonly number[], start: number, end: number): void {
    const { pages, partitions } = this;
    const count = Math.min(Math.min(end, hashes.length) - start, PREFETCH_MAX);
    if (count < 2) return;
    let sum = 0;
    for (let each = 0; each < count; each++) {
      const blocks = partitions[partitionOfHash(hashes[start + each], partitions.length)];
      const cell = blocks ? homeOf(blocks, hashes[start + each]) : 0;
      addresses[each] = blocks?.length ? blocks[(cell / CELLS_PER_BLOCK) | 0] : NONE;
      cells[each] = cell % CELLS_PER_BLOCK;
    }
    for (let each = 0; each < count; each++) {
      const block = addresses[each];
      if (block !== NONE) sum += pages.segment(block).bytes[pages.offset(block) + cells[each] * 8];
    }
    for (let each = 0; each < count; each++) {
      const block = addresses[each];
      if (block === NONE) continue;
      const { i32 } = pages.segment(block);
      const last = (pages.offset(block) >> 2) + 2 * (CELLS_PER_BLOCK - 1);
      let at = (pages.offset(block) >> 2) + 2 * cells[each];
      while (at < last && i32[at] !== hashes[start + each] && i32[at + 1] !== NONE) at += 2;
      addresses[each] = i32[at + 1];
    }
    for (let each = 0; each < count; each++) {
      const ref = addresses[each];
      if (ref === NONE) continue;
      const { bytes } = pages.segment(ref);
      const at = pages.offset(ref);
      // One load for each cache line of a record with a short key and a 100-byte value.
      sum += bytes[at] + bytes[at + 64] + bytes[at + 128] + bytes[at + 168];
    }
    // Loads whose result goes nowhere would be optimised away.
    cells[0] = sum;
  }

  add(partition: number, hash: number, ref: Ref): void {
    const blocks = this.blocksOf(partition);
    if (++this.counts[partition] > cellCount(blocks) * LOAD_MAX) this.resize(partition);
    this.place(blocks, hash, ref);
  }

  move(partition: number, hash: number, from: Ref, to: Ref): void {
    const blocks = this.blocksOf(partition);
    this.write(blocks, this.cellOf(blocks, hash, from), hash, to);
  }

  remove(partition: number, hash: number, ref: Ref): void {
    const blocks = this.blocksOf(partition);
    let hole = this.cellOf(blocks, hash, ref);
    // Later cells of the run move back, so that no search stops early at the hole.
    for (let cell = after(blocks, hole); this.read(blocks, cell, REF) !== NONE; cell = after(blocks, cell)) {
      const laterHash = this.read(blocks, cell, HASH);
      const home = homeOf(blocks, laterHash);
      if (hole < cell ? home > hole && home <= cell : home > hole || home <= cell) continue;
      this.write(blocks, hole, laterHash, this.read(blocks, cell, REF));
      hole = cell;
    }
    this.write(blocks, hole, 0, NONE);
    const count = --this.counts[partition];
    if (count < cellCount(blocks) * LOAD_MIN && blocksFor(count) < blocks.length) this.resize(partition);
  }

  forEach(partition: number, visit: (ref: Ref, hash: number) => void): void {
    const blocks = this.partitions[partition];
    for (let cell = 0; blocks && cell < cellCount(blocks); cell++) {
      const ref = this.read(blocks, cell, REF);
      if (ref !== NONE) visit(ref, this.read(blocks, cell, HASH));
    }
  }

  forEachWithHash(hash: number, visit: (ref: Ref, hash: number) => void): void {
    const blocks = this.partitions[partitionOfHash(hash, this.partitions.length)];
    if (!blocks) return;
    for (let cell = homeOf(blocks, hash); ; cell = after(blocks, cell)) {
      const ref = this.read(blocks, cell, REF);
      if (ref === NONE) return;
      if (this.read(blocks, cell, HASH) === hash) visit(ref, hash);
    }
  }

  private blocksOf(partition: number): Ref[] {
    this.partitions[partition] ??= [];
    return this.partitions[partition];
  }

  private read(blocks: Ref[], cell: number, field: number): number {
    return this.records.i32(blocks[(cell / CELLS_PER_BLOCK) | 0], (cell % CELLS_PER_BLOCK) * 8 + field);
  }

  private write(blocks: Ref[], cell: number, hash: number, ref: Ref): void {
    const block = blocks[(cell / CELLS_PER_BLOCK) | 0];
    const at = (cell % CELLS_PER_BLOCK) * 8;
    this.records.setI32(block, at + HASH, hash);
    this.records.setI32(block, at + REF, ref);
  }

  private place(blocks: Ref[], hash: number, ref: Ref): void {
    let cell = homeOf(blocks, hash);
    while (this.read(blocks, cell, REF) !== NONE) cell = after(blocks, cell);
    this.write(blocks, cell, hash, ref);
  }

  private cellOf(blocks: Ref[], hash: number, ref: Ref): number {
    for (let cell = homeOf(blocks, hash); ; cell = after(blocks, cell)) {
      const found = this.read(blocks, cell, REF);
      if (found === ref) return cell;
      invariant(found !== NONE, 'a record is missing from the index');
    }
  }

  private resize(partition: number): void {
    const { records, pages } = this;
    const blocks = this.blocksOf(partition);
    const kept: number[] = [];
    this.forEach(partition, (ref, hash) => kept.push(hash, ref));
    const blockCount = blocksFor(this.counts[partition]);
    while (blocks.length > blockCount) {
      const block = blocks.pop() as Ref;
      if (this.slabs.free(block, this.blocksPerPage) === NONE) continue;
      this.blocksOf(records.i32(block, BLOCK_PARTITION))[records.i32(block, BLOCK_PLACE)] = block;
    }
    while (blocks.length < blockCount) {
      const block = this.slabs.allocate(this.blocksPerPage);
      records.setI32(block, BLOCK_PARTITION, partition);
      records.setI32(block, BLOCK_PLACE, blocks.length);
      blocks.push(block);
    }
    for (const block of blocks) {
      pages.segment(block).bytes.fill(0, pages.offset(block), pages.offset(block) + BLOCK_PARTITION);
    }
    for (let at = 0; at < kept.length; at += 2) this.place(blocks, kept[at], kept[at + 1]);
  }
}
