import { ownedText } from '../../base/garbage.js';
import type { IdList } from '../../base/id-list.js';
import type { Indexes, TenantTraffic } from '../types.js';
import { Lookup, OUTCOMES, Use, zeros } from './columns.js';
import { isSampled } from './key-sample.js';
import { LargeValues } from './large-values.js';
import { Picker, Sketch, type SketchRoom } from './sketch.js';
import type { TenantCounts } from './types.js';

/** A row with all its parts, but for the keys in its sketches. */
const ROW_BYTES = 5 * 1024;
/** The name of the row for the tenants that found no room for their own. No tenant has it. */
const OTHER_TENANTS = '';

/** Takes the reads of the hashed sample. */
export interface SampledReads {
  readonly level: number;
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
  readonly uses: Sketch;
  readonly lookups: Sketch;
  readonly evicted: Sketch;
  readonly outcomes: Sketch;
  private readonly readPicker: Picker;
  private readonly writePicker: Picker;
  private readonly evictionPicker: Picker;
  /** The counts as the period before this one began, and as this one did. */
  private countsAtStarts = [zeros(3), zeros(3)];

  constructor(
    readonly name: string,
    room: SketchRoom,
    private readonly sampled: SampledReads,
  ) {
    this.uses = new Sketch(room, Object.keys(Use).length);
    this.lookups = new Sketch(room, Object.keys(Lookup).length);
    this.evicted = new Sketch(room, 1);
    this.outcomes = new Sketch(room, OUTCOMES);
    this.readPicker = new Picker(room.runtime);
    this.writePicker = new Picker(room.runtime);
    this.evictionPicker = new Picker(room.runtime);
  }

  get holdsNothing(): boolean {
    return this.keys === 0 && this.artifactBytes === 0;
  }

  get isIdle(): boolean {
    return [this.uses, this.lookups, this.evicted, this.outcomes].every((sketch) => sketch.isEmpty);
  }

  read(ids: IdList, index: number, isHit: boolean): void {
    if (isHit) this.hits++;
    else this.misses++;
    const hash = ids.hashes[index];
    if (--this.readPicker.left === 0) this.countRead(ids.id(index), isHit);
    if (isSampled(hash, this.sampled.level)) this.sampled.read(ids.id(index), hash, isHit);
  }

  wrote(ids: IdList, indexes: Indexes): void {
    if (this.writePicker.left > indexes.length) this.writePicker.left -= indexes.length;
    else for (const index of indexes) if (--this.writePicker.left === 0) this.countWrite(ids.id(index));
  }

  updated(id: string): void {
    if (--this.writePicker.left === 0) this.countWrite(id);
  }

  evict(entry: { id(): string }): void {
    this.evictions++;
    if (--this.evictionPicker.left > 0) return;
    this.evicted.add(entry.id(), 0, this.evictionPicker.pick(this.evicted.wantedWeight));
  }

  /** The exact hits, misses and evictions of the time that the sketches cover. */
  recentCounts(): number[] {
    return [this.hits, this.misses, this.evictions].map((count, at) => count - this.countsAtStarts[0][at]);
  }

  rotateUses(): void {
    this.uses.rotate();
    this.restartPickers();
  }

  rotateTheRest(): void {
    for (const sketch of [this.lookups, this.evicted, this.outcomes]) sketch.rotate();
    this.countsAtStarts = [this.countsAtStarts[1], [this.hits, this.misses, this.evictions]];
    this.restartPickers();
  }

  private get readStride(): number {
    return Math.min(this.uses.wantedWeight, this.lookups.wantedWeight);
  }

  /** After a heavy load the next pick is far off, and a light load would take long to get there. */
  private restartPickers(): void {
    this.readPicker.pick(this.readStride);
    this.writePicker.pick(this.uses.wantedWeight);
    this.evictionPicker.pick(this.evicted.wantedWeight);
  }

  private countRead(id: string, isHit: boolean): void {
    const weight = this.readPicker.pick(this.readStride);
    this.uses.add(id, Use.read, weight);
    this.lookups.add(id, isHit ? Lookup.hit : Lookup.miss, weight);
  }

  private countWrite(id: string): void {
    this.uses.add(id, Use.write, this.writePicker.pick(this.uses.wantedWeight));
  }
}

/** A bounded table of tenants. */
export class Tenants {
  readonly others: Tenant;
  /** The row of every entry in the store, while there is only one. */
  sole: Tenant | undefined = undefined;
  private readonly byName = new Map<string, Tenant>();
  private readonly rowsMax: number;
  private last: Tenant;
  /** The caller's own string. It mostly passes the same one again, which compares by address. */
  private lastName = OTHER_TENANTS;

  constructor(
    bytesMax: number,
    private readonly room: SketchRoom,
    private readonly sampled: SampledReads,
  ) {
    this.rowsMax = Math.floor(bytesMax / ROW_BYTES);
    this.others = this.last = new Tenant(OTHER_TENANTS, room, sampled);
  }

  /** The row that counts the tenant, which is made if there is room. */
  of(name: string): Tenant {
    if (name === this.lastName && this.last !== this.others) return this.last;
    this.lastName = name;
    this.last = this.byName.get(name) ?? this.add(name);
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
    this.findSole();
  }

  private findSole(): void {
    this.sole = this.byName.size === 1 && this.others.holdsNothing ? [...this.byName.values()][0] : undefined;
  }

  private add(name: string): Tenant {
    // An entry must leave the row that it came into, and this tenant may have some among the others.
    if (this.byName.size >= this.rowsMax || !this.others.holdsNothing) return this.others;
    const row = new Tenant(ownedText(name), this.room, this.sampled);
    this.byName.set(row.name, row);
    this.findSole();
    return row;
  }
}
