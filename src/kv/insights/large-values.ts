const KEPT = 64;
/** Smaller values are too many to follow. A survey finds the largest among them, or some much like them. */
export const LARGE_BYTES = 1024;

/** The hashes of the largest values that were stored and are still there. A survey of a sample would miss them. */
export class LargeValues {
  readonly hashes: number[] = [];
  private readonly sizes: number[] = [];
  private smallestAt = 0;

  stored(hash: number, size: number): void {
    const isFull = this.sizes.length === KEPT;
    if (isFull && size <= this.sizes[this.smallestAt]) return;
    const at = isFull ? this.smallestAt : this.sizes.length;
    this.hashes[at] = hash;
    this.sizes[at] = size;
    this.findSmallest();
  }

  removed(hash: number, size: number): void {
    const { hashes, sizes } = this;
    const at = size < sizes[this.smallestAt] ? -1 : hashes.indexOf(hash);
    if (at < 0) return;
    hashes[at] = hashes[hashes.length - 1];
    sizes[at] = sizes[sizes.length - 1];
    hashes.pop();
    sizes.pop();
    this.findSmallest();
  }

  private findSmallest(): void {
    const { sizes } = this;
    let smallestAt = 0;
    for (let at = 1; at < sizes.length; at++) if (sizes[at] < sizes[smallestAt]) smallestAt = at;
    this.smallestAt = smallestAt;
  }
}
