import type { IdList } from '../../base/id-list.js';
import type { Indexes, TenantTraffic } from '../types.js';
import { Lookup, OUTCOMES, Use } from './columns.js';
import { LargeValues } from './large-values.js';
import { Tally, type TallyRoom } from './tally.js';
import type { TenantCounts } from './types.js';

/** A row with all its parts, but for the keys in its tallies. */
const ROW_BYTES = 5 * 1024;
/** The name of the row for the tenants that found no room for their own. No tenant has it. */
export const OTHER_TENANTS = '';

/** Takes the reads of the hashed sample. */
export interface SampledReads {
  wants(hash: number): boolean;
  read(id: string, hash: number, isHit: boolean): void;
}

/** What one node knows of one tenant. */
export class Tenant implements TenantTraffic, TenantCounts {
  keys = 0;
  valueBytes = 0;
  artifactBytes = 0;
  hits = 0;
  misses = 0;
  evictions = 0;
  readonly large = new LargeValues();
  readonly uses: Tally;
  readonly lookups: Tally;
  readonly evicted: Tally;
  readonly outcomes: Tally;

  constructor(
    readonly name: string,
    room: TallyRoom,
    private readonly sampled: SampledReads,
  ) {
    this.uses = new Tally(room, Object.keys(Use).length);
    this.lookups = new Tally(room, Object.keys(Lookup).length);
    this.evicted = new Tally(room, 1);
    this.outcomes = new Tally(room, OUTCOMES);
  }

  get holdsNothing(): boolean {
    return this.keys === 0 && this.artifactBytes === 0;
  }

  get isIdle(): boolean {
    return [this.uses, this.lookups, this.evicted, this.outcomes].every((tally) => tally.isEmpty);
  }

  read(ids: IdList, index: number, isHit: boolean): void {
    const column = isHit ? Lookup.hit : Lookup.miss;
    if (isHit) this.hits++;
    else this.misses++;
    if (this.uses.count(Use.read)) this.uses.sample(ids.id(index), Use.read);
    if (this.lookups.count(column)) this.lookups.sample(ids.id(index), column);
    if (this.sampled.wants(ids.hashes[index])) this.sampled.read(ids.id(index), ids.hashes[index], isHit);
  }

  wrote(ids: IdList, indexes: Indexes): void {
    for (const index of indexes) if (this.uses.count(Use.write)) this.uses.sample(ids.id(index), Use.write);
  }
}

/** A bounded table of tenants. */
export class Tenants {
  readonly others: Tenant;
  private readonly byName = new Map<string, Tenant>();
  private readonly rowsMax: number;
  private last: Tenant;

  constructor(
    bytesMax: number,
    private readonly room: TallyRoom,
    private readonly sampled: SampledReads,
  ) {
    this.rowsMax = Math.floor(bytesMax / ROW_BYTES);
    this.others = this.last = new Tenant(OTHER_TENANTS, room, sampled);
  }

  /** The row that counts the tenant, which is made if there is room. */
  of(name: string): Tenant {
    if (name !== this.last.name) this.last = this.byName.get(name) ?? this.add(name);
    return this.last;
  }

  /** It makes no row. */
  find(name: string): Tenant {
    return this.byName.get(name) ?? this.others;
  }

  all(): Tenant[] {
    const rows = [...this.byName.values()];
    return this.others.holdsNothing && this.others.isIdle ? rows : [...rows, this.others];
  }

  forgetIdle(): void {
    for (const [name, row] of this.byName) if (row.holdsNothing && row.isIdle) this.byName.delete(name);
    this.last = this.others;
  }

  private add(name: string): Tenant {
    // An entry must leave the row that it came into, and this tenant may have some among the others.
    if (this.byName.size >= this.rowsMax || !this.others.holdsNothing) return this.others;
    const row = new Tenant(Buffer.from(name).toString(), this.room, this.sampled);
    this.byName.set(row.name, row);
    return row;
  }
}
