import { partitionOfHash } from '../base/ids.js';
import { Field } from './layout.js';
import type { Ref } from './pages.js';
import type { Records } from './records.js';
import type { Table } from './table.js';

const EPOCH_MAX = 255;

/**
 * Which values are confirmed. A record holds the number of the epoch in which it was, so a new epoch takes back all
 * confirmations with no scan. The number has one byte. When it wraps a new era begins, and each partition's old numbers
 * are wiped before its next confirmation.
 */
export class Confirmations {
  private epoch = 1;
  private era = 0;
  private readonly wipedInEra: Float64Array;

  constructor(
    private readonly records: Records,
    private readonly values: Table,
    partitionCount: number,
  ) {
    this.wipedInEra = new Float64Array(partitionCount);
  }

  has(epoch: number, hash: number): boolean {
    return epoch === this.epoch && this.wipedInEra[partitionOfHash(hash, this.wipedInEra.length)] === this.era;
  }

  add(ref: Ref): void {
    const { records, wipedInEra } = this;
    const partition = partitionOfHash(records.i32(ref, Field.hash), wipedInEra.length);
    if (wipedInEra[partition] !== this.era) this.values.forEach(partition, (each) => this.remove(each));
    wipedInEra[partition] = this.era;
    records.setU8(ref, Field.confirmation, this.epoch);
  }

  remove(ref: Ref): void {
    this.records.setU8(ref, Field.confirmation, 0);
  }

  clear(): void {
    if (this.epoch === EPOCH_MAX) this.era++;
    this.epoch = (this.epoch % EPOCH_MAX) + 1;
  }
}
