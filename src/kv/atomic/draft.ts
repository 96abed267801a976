import type { Hit } from '../types.js';
import { type Entry, entryOf, replaceIf, type Step, type Stored } from './updates.js';

/** Outside a round nothing is stored, so nothing needs a revision. */
const NO_STEP: Step = { revision: 0, origin: '', horizon: 0, isPurged: () => false, hasApplied: () => false };

/** A key's entry while a series of operations works on it. In a round, what they leave is stored as one step. */
export class Draft {
  constructor(
    /** Entries are never changed in place, so putting an earlier one back undoes all that came since. */
    public state: Entry | undefined = undefined,
    private readonly step: Step = NO_STEP,
    /** Of a value that was not fetched. */
    private readonly unreadBytes = 0,
  ) {}

  /** For operations that only read. */
  static ofHit({ version, origin, ttlMs, size }: Hit, value: Uint8Array | undefined, tags: readonly string[]): Draft {
    const entry = { revision: version, origin, value, ttlMs, isSameLife: true, tags, since: version, isLease: false };
    return new Draft(entry, NO_STEP, size);
  }

  /** A key that only has a refill lease is absent. */
  get entry(): Entry | undefined {
    return this.state?.isLease ? undefined : this.state;
  }

  get size(): number {
    const { entry } = this;
    return entry ? (entry.value?.length ?? this.unreadBytes) : 0;
  }

  /** A new entry, which owes nothing to the old one. */
  put(stored: Stored): void {
    this.state = entryOf(stored, this.step);
  }

  /** A new entry that ends when the old one would have. */
  putForSameLife(value: Uint8Array, tags: readonly string[]): void {
    const { ttlMs = 0, isSameLife = false } = this.entry ?? {};
    this.state = { ...entryOf({ value, ttlMs, tags }, this.step), isSameLife };
  }

  /** Stores the value, or with none only ends the lease. False if that lease no longer stands. */
  fillLease(lease: number, stored: Stored | undefined): boolean {
    const [next, revision] = replaceIf({ lease }, stored)(this.state, this.step);
    this.state = next;
    return revision !== undefined;
  }

  /** Changes an entry that is present. A purge that covered it as it was covers it still. */
  amend(changes: Partial<Stored>): void {
    const entry = this.entry as Entry;
    const { revision, origin } = this.step;
    this.state = {
      ...entry,
      ...changes,
      revision,
      origin,
      isSameLife: entry.isSameLife && changes.ttlMs === undefined,
    };
  }

  /** It ends a refill lease too, since what its holder is loading may be out of date. */
  remove(): void {
    this.state = undefined;
  }
}
