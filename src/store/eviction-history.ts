// A cell is one word: 20 bits of the hash, a bit for the queue, and 11 for how much that queue had evicted by then.
const HASH_BITS = ~0xfff;
const FROM_MAIN = 0x800;
const TICK_BITS = 0x7ff;
/** Evicting as many bytes as the store holds is one turnover. The ticks wrap after 16, which few cells outlast. */
const TICKS_PER_TURNOVER = 128;
const NO_CELLS = new Int32Array(0);

/** The entries that were evicted lately, about as many as are held. A newer one overwrites an older. */
export class EvictionHistory {
  /** Set by `take`: whether that entry was evicted from the main queue. */
  wasInMain = false;
  /** Set by `take`: about how much more room that queue needed to keep it, as a share of all entries' bytes. */
  missedByShare = 0;
  private cells = NO_CELLS;
  /** By queue: probation, then main. */
  private readonly ticks = new Float64Array(2);

  /** `share` is the entry's part of the bytes of all `entries`. */
  add(hash: number, isInMain: boolean, share: number, entries: number): void {
    if (entries > this.cells.length * 1.5 || entries < this.cells.length / 2) {
      // The memory is reused, because garbage outside the heap is collected late.
      const { buffer } = this.cells;
      this.cells = entries * 4 <= buffer.byteLength ? new Int32Array(buffer, 0, entries) : new Int32Array(entries);
    }
    const queue = isInMain ? 1 : 0;
    const ticks = this.ticks[queue];
    this.cells[(hash >>> 0) % this.cells.length] =
      (hash & HASH_BITS) | (isInMain ? FROM_MAIN : 0) | (ticks & TICK_BITS);
    this.ticks[queue] = ticks + share * TICKS_PER_TURNOVER;
  }

  /** Whether the entry is remembered. If so, it is no longer. */
  take(hash: number): boolean {
    if (this.cells.length === 0) return false;
    const at = (hash >>> 0) % this.cells.length;
    const cell = this.cells[at];
    if (cell === 0 || (cell ^ hash) & HASH_BITS) return false;
    this.cells[at] = 0;
    this.wasInMain = (cell & FROM_MAIN) !== 0;
    this.missedByShare = (((this.ticks[this.wasInMain ? 1 : 0] | 0) - cell) & TICK_BITS) / TICKS_PER_TURNOVER;
    return true;
  }
}
