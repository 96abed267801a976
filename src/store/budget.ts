/**
 * The count of bytes. Every record is charged its share of a page and of the bookkeeping. Left out is only what does
 * not grow with the data: a few hundred bytes per partition, and one partly used page per size class.
 */
export class Budget {
  usedBytes = 0;
  /** The part that uploads have reserved or downloads hold open. */
  transferBytes = 0;
  /** The part that ghosts and tombstones take: the _remnants_, which cannot be evicted. */
  remnantBytes = 0;

  constructor(public maxBytes: number) {}

  get freeBytes(): number {
    return this.maxBytes - this.usedBytes;
  }

  /** No amount of eviction makes more room than this. */
  get obtainableBytes(): number {
    return this.maxBytes - this.transferBytes - this.remnantBytes;
  }

  /** Takes room for an upload, or gives it back if `bytes` is negative. */
  reserve(bytes: number): void {
    this.usedBytes += bytes;
    this.transferBytes += bytes;
  }
}
