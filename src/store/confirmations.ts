import { partitionOfHash } from '../base/ids.js';
import { Field } from './layout.js';
import type { Ref } from './pages.js';
import type { Records } from './records.js';
import type { Table } from './table.js';

const STAMP_MAX = 255;

/**
 * Which values are confirmed. A record carries a stamp, which counts while it equals the present one, so all can be
 * doubted at once with no scan. When the stamps run out a new era begins, and each partition is wiped as it is next used.
 */
export class Confirmations {
  private stamp = 1;
  private era = 0;
  private readonly wipedInEra: Float64Array;

  constructor(
    private readonly records: Records,
    private readonly values: Table,
    partitionCount: number,
  ) {
    this.wipedInEra = new Float64Array(partitionCount);
  }

  has(stamp: number, hash: number): boolean {
    return stamp === this.stamp && this.wipedInEra[partitionOfHash(hash, this.wipedInEra.length)] === this.era;
  }

  add(ref: Ref): void {
    const { records, wipedInEra } = this;
    const partition = partitionOfHash(records.i32(ref, Field.hash), wipedInEra.length);
    if (wipedInEra[partition] !== this.era) this.values.forEach(partition, (each) => this.remove(each));
    wipedInEra[partition] = this.era;
    records.setU8(ref, Field.confirmation, this.stamp);
  }

  remove(ref: Ref): void {
    this.records.setU8(ref, Field.confirmation, 0);
  }

  clear(): void {
    if (this.stamp === STAMP_MAX) this.era++;
    this.stamp = (this.stamp % STAMP_MAX) + 1;
  }
}
