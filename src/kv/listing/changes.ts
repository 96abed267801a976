import { valueId } from '../../base/ids.js';
import type { ObservedEntry, RemovalCause, StoreObserver } from '../../store/types.js';
import type { Core } from '../types.js';

const LOG = { ids: 4096, characters: 256 * 1024 };
/** The log stops after this many writes with no listing, so that it costs nothing while nobody browses. */
const WATCHED_WRITES_MAX = 65_536;

/** A place in one member's log. `epoch` changes with a restart or a purge, which make all earlier places void. */
export interface LogPoint {
  epoch: string;
  position: number;
}

export interface ChangesRequest {
  tenant: string;
  prefix: string;
  since: LogPoint | null;
}

export interface ChangesReply {
  now: LogPoint;
  /** Every key that may have come into this member's listing or gone from it. Null if it cannot tell. */
  keys: string[] | null;
}

/** The latest keys that came or went on this node. It watches the store only while somebody keeps asking. */
export class KeyChanges implements StoreObserver {
  private readonly ids: string[] = [];
  /** The position of `ids[0]`. */
  private firstPosition = 0;
  private characters = 0;
  private lastAskedPosition = 0;
  private writesLeft = 0;
  private isOverwriting = false;
  private stopWatching: (() => void) | undefined;

  constructor(private readonly core: Pick<Core, 'store' | 'topology' | 'purgeSequence'>) {}

  since({ tenant, prefix, since }: ChangesRequest): ChangesReply {
    const { store, topology } = this.core;
    // An expiry is logged only when its record is retired.
    const isComplete = store.retireDue();
    this.stopWatching ??= store.observe(this);
    this.writesLeft = WATCHED_WRITES_MAX;
    this.lastAskedPosition = this.firstPosition + this.ids.length;
    const now = {
      epoch: `${topology.self.incarnation} ${this.core.purgeSequence()}`,
      position: this.lastAskedPosition,
    };
    if (!isComplete || since?.epoch !== now.epoch || since.position < this.firstPosition) return { now, keys: null };
    const wanted = valueId(tenant, prefix);
    const ids = this.ids.slice(since.position - this.firstPosition).filter((id) => id.startsWith(wanted));
    return { now, keys: ids.map((id) => id.slice(wanted.length - prefix.length)) };
  }

  removed(entry: ObservedEntry, cause: RemovalCause): void {
    if (entry.isArtifact) return;
    // What is replaced may have been in no listing: it had expired, was purged, or stood for a lease.
    this.isOverwriting = cause === 'replaced' && entry.isPlain() && this.core.purgeSequence() === 0;
    if (cause !== 'replaced') this.log(entry.id());
  }

  stored(entry: ObservedEntry): void {
    if (entry.isArtifact) return;
    const isUnchanged = this.isOverwriting && entry.isPlain();
    this.isOverwriting = false;
    if (!isUnchanged) this.log(entry.id());
    if (--this.writesLeft === 0) this.stop();
  }

  private log(id: string): void {
    this.ids.push(id);
    this.characters += id.length;
    if (this.ids.length < LOG.ids && this.characters < LOG.characters) return;
    for (const forgotten of this.ids.splice(0, Math.ceil(this.ids.length / 4))) {
      this.characters -= forgotten.length;
      this.firstPosition++;
    }
    if (this.lastAskedPosition < this.firstPosition) this.stop();
  }

  /** Skips a position, so that no point that was given out is taken again. */
  private stop(): void {
    this.stopWatching?.();
    this.stopWatching = undefined;
    this.firstPosition += this.ids.splice(0).length + 1;
    this.characters = 0;
  }
}
