import { tenantOf } from '../base/ids.js';
import { ARTIFACT, Field } from './layout.js';
import { NONE, type Ref } from './pages.js';
import type { Records } from './records.js';
import type { ObservedEntry, RemovalCause, Stamp, StoreObserver } from './types.js';

/** The one place that learns of every entry that comes or goes. It counts the removals, and tells the observers. */
export class Changes implements ObservedEntry {
  readonly removals: Record<RemovalCause, number> = { evicted: 0, expired: 0, deleted: 0, replaced: 0, dropped: 0 };
  isArtifact = false;
  hash = 0;
  costBytes = 0;
  /** Replaced and never changed, since an observer may leave while it is being told. */
  private observers: readonly StoreObserver[] = [];
  private ref = NONE;
  private unstoredId = '';

  constructor(
    private readonly records: Records,
    private readonly isPastDeadline: (ref: Ref) => boolean,
  ) {}

  observe(observer: StoreObserver): () => void {
    this.observers = [...this.observers, observer];
    return () => {
      this.observers = this.observers.filter((other) => other !== observer);
    };
  }

  id(): string {
    return this.ref === NONE ? this.unstoredId : this.records.id(this.ref);
  }

  tenant(): string {
    return this.ref === NONE ? tenantOf(this.unstoredId) : this.records.tenant(this.ref);
  }

  size(): number {
    return this.ref === NONE ? 0 : this.records.i32(this.ref, Field.size);
  }

  stamp(): Omit<Stamp, 'origin'> {
    const { records, ref } = this;
    if (ref === NONE) return { version: 0, deadlineMs: Infinity, meta: undefined };
    const version = records.f64(ref, Field.version);
    return { version, deadlineMs: records.f64(ref, Field.deadlineMs), meta: records.meta(ref) };
  }

  isPlain(): boolean {
    return this.ref !== NONE && !this.isPastDeadline(this.ref) && this.records.meta(this.ref) === undefined;
  }

  /** `stored` and `removed` run for every write, so the caller passes the fields that it has read already. */
  stored(ref: Ref, hash: number, flags: number, costBytes: number): void {
    const { observers } = this;
    this.point(ref, hash, flags, costBytes);
    for (let at = 0; at < observers.length; at++) observers[at].stored(this);
  }

  removed(ref: Ref, hash: number, flags: number, costBytes: number, cause: RemovalCause): void {
    const { observers } = this;
    this.removals[cause]++;
    this.point(ref, hash, flags, costBytes);
    for (let at = 0; at < observers.length; at++) observers[at].removed(this, cause);
  }

  deleted(hash: number): void {
    for (const observer of this.observers) observer.deleted?.(hash);
  }

  /** An entry for which there was no room is evicted as it comes, having cost nothing. */
  turnedAway(id: string, hash: number, isArtifact: boolean): void {
    this.removals.evicted++;
    Object.assign(this, { ref: NONE, unstoredId: id, hash, isArtifact, costBytes: 0 });
    for (const observer of this.observers) observer.removed(this, 'evicted');
  }

  show(ref: Ref, costBytes: number): ObservedEntry {
    this.point(ref, this.records.i32(ref, Field.hash), this.records.flags(ref), costBytes);
    return this;
  }

  private point(ref: Ref, hash: number, flags: number, costBytes: number): void {
    this.ref = ref;
    this.costBytes = costBytes;
    this.hash = hash;
    this.isArtifact = (flags & ARTIFACT) !== 0;
  }
}
