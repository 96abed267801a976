import type { Membership } from '../cluster/membership.js';
import { partitionOf } from '../store/ids.js';
import { type Runtime, sleep } from '../store/runtime.js';
import type { ValueRecord, ValueStore } from '../store/types.js';
import type { Coordinator } from './coordinator.js';
import { DEADLINE_MS } from './limits.js';
import { WANT_VALUE } from './messages.js';
import type { Miss } from './read.js';
import { type Found, UnavailableError } from './types.js';
import { isNewer } from './verdict.js';

const QUEUE_MAX = 10_000;
/** Few at a time, because their sizes are not known. */
const QUEUED_PULLS_AT_ONCE = 32;
/** A write that was only in flight arrives within this time, and then there is nothing to pull. */
const QUEUE_DELAY_MS = 10;

/** 'undecided' leaves a record that may be out of date, to be looked at again. */
export type PullResult = 'copied' | 'unchanged' | 'undecided';

export interface PullOptions {
  /** False when this node probably holds the value already. */
  withValue: boolean;
  /** This node is about to be trusted with the key, so it may keep no record that a majority rules out. */
  strict: boolean;
}

/** Repairs one key of this node by a quorum read. Values are never pushed: only the receiver can tell what is safe. */
export class Puller {
  private readonly queue = new Map<string, number>();
  private isDraining = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly store: ValueStore,
    private readonly membership: Membership,
    private readonly coordinator: Coordinator,
  ) {}

  /** Pulls the key soon, unless `version` arrives first. What the queue cannot hold is left to background repair. */
  enqueue(id: string, version: number): void {
    if (this.queue.size < QUEUE_MAX) this.queue.set(id, version);
    if (!this.isDraining) void this.drainQueue();
  }

  async pull(id: string, { withValue, strict }: PullOptions): Promise<PullResult> {
    const { placement } = this.membership;
    if (!placement || placement.routes[partitionOf(id, placement.routes.length)].selfAt < 0) return 'undecided';
    const startedAtMs = this.runtime.nowMs();
    const before = this.store.get(id, -1);
    let miss: Miss | undefined;
    let found: Found | undefined;
    try {
      found = await this.coordinator.look(id, withValue ? WANT_VALUE : 0, 'quorum', (learned) => {
        miss = learned;
      });
    } catch (error) {
      if (error instanceof UnavailableError) return 'undecided';
      throw error;
    }
    if (this.membership.placement !== placement) return 'undecided';
    if (!found) return this.dropIfRuledOut(id, miss as Miss, before, strict);
    const result = this.install(id, found, before, startedAtMs);
    return result === 'undecided' && !withValue ? this.pull(id, { withValue: true, strict }) : result;
  }

  private install(id: string, found: Found, before: ValueRecord | undefined, startedAtMs: number): PullResult {
    const { version, origin, value } = found;
    // Counted from before the read, so that a slow copy does not live longer.
    const deadlineMs = found.ttlMs === undefined ? Infinity : startedAtMs + found.ttlMs;
    const held = this.store.get(id, -1);
    if (held?.version === version && (!held.live || held.origin === origin)) {
      if (held.live && held.deadlineMs > deadlineMs) {
        this.store.put(id, { version, origin, deadlineMs }, this.store.get(id, Infinity)?.value, false);
      }
      return 'unchanged';
    }
    if (held && !isNewer(version, origin, held.version, held.origin)) return 'unchanged';
    // Below the floor, this node may have accepted and forgotten something newer. Not so if it had no record when the
    // read began, for then the read saw that write; nor since, for its ghost would still be here.
    const isUntouched = !before && this.runtime.nowMs() - startedAtMs < DEADLINE_MS;
    if (!held && version < this.store.floor(id) && !isUntouched) return 'undecided';
    return value && this.store.put(id, { version, origin, deadlineMs }, value, false) ? 'copied' : 'undecided';
  }

  private dropIfRuledOut(id: string, miss: Miss, before: ValueRecord | undefined, strict: boolean): PullResult {
    const held = this.store.get(id, -1);
    if (!held || held.version > miss.highestBound) return 'unchanged';
    if (!strict && (!held.live || held.version !== before?.version)) return 'unchanged';
    // An owner that was not heard may yet vouch for the record.
    if (!strict && !miss.heardEveryOwner) return 'undecided';
    const tombstone = { version: miss.highestBound, origin: held.origin, deadlineMs: Infinity };
    return this.store.put(id, tombstone, undefined, false) ? 'copied' : 'undecided';
  }

  private async drainQueue(): Promise<void> {
    this.isDraining = true;
    await sleep(this.runtime, QUEUE_DELAY_MS);
    while (this.queue.size > 0) {
      const pulls: Promise<PullResult>[] = [];
      for (const [id, version] of this.queue) {
        this.queue.delete(id);
        if ((this.store.get(id, -1)?.version ?? 0) >= version) continue;
        if (pulls.push(this.pull(id, { withValue: true, strict: false })) === QUEUED_PULLS_AT_ONCE) break;
      }
      await Promise.all(pulls);
    }
    this.isDraining = false;
  }
}
