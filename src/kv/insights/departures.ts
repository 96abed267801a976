import { Cause } from './columns.js';

const CAUSE_BITS = 7;
const WAYS = 4;

/** Why keys last left the store. A cell is a hash with the cause in its low bits, and newer ones push out older. */
export class Departures {
  private readonly cells: Int32Array;

  constructor(bytes: number) {
    this.cells = new Int32Array(Math.ceil(bytes / 4 / WAYS) * WAYS);
  }

  note(hash: number, cause: number): void {
    const first = this.firstCellOf(hash);
    const found = this.find(hash);
    for (let at = found < 0 ? first + WAYS - 1 : found; at > first; at--) this.cells[at] = this.cells[at - 1];
    this.cells[first] = (hash & ~CAUSE_BITS) | cause;
  }

  causeOf(hash: number): number {
    const found = this.find(hash);
    return found < 0 ? Cause.neverStored : this.cells[found] & CAUSE_BITS;
  }

  private firstCellOf(hash: number): number {
    return ((hash >>> 3) % (this.cells.length / WAYS)) * WAYS;
  }

  private find(hash: number): number {
    const first = this.firstCellOf(hash);
    for (let at = first; at < first + WAYS; at++) if (((this.cells[at] ^ hash) & ~CAUSE_BITS) === 0) return at;
    return -1;
  }
}
