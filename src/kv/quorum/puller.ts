import { IdList } from '../../base/id-list.js';
import { hashId } from '../../base/ids.js';
import { ignore, type Runtime, sleep } from '../../base/runtime.js';
import type { Membership } from '../../cluster/membership.js';
import type { ValueRecord, ValueStore } from '../../store/types.js';
import { includes, writeOf } from '../atomic/basis.js';
import { foundOf } from '../found.js';
import { DEADLINE_MS } from '../limits.js';
import { decodeMetadata } from '../metadata.js';
import type { Found, Miss } from '../types.js';
import type { Coordinator } from './coordinator.js';
import { routeOf } from './grouping.js';
import { isNewer } from './verdict.js';

const QUEUE_MAX = 10_000;
/** Few at a time, because their sizes are not known. */
const QUEUED_PULLS_AT_ONCE = 32;
/** A write that was only in flight arrives within this time, and then there is nothing to pull. */
const QUEUE_DELAY_MS = 10;

/** 'undecided' leaves a record that may be out of date, to be looked at again. */
type PullResult = 'copied' | 'unchanged' | 'undecided';

export interface Pull {
  id: string;
  /** False when this node probably holds the value already. */
  withValue: boolean;
}

export interface PullOutcome {
  copied: number;
  /** Some key is undecided. */
  failed: boolean;
}

/** Pulls that began together. They share one promise, because one each would cost more than storing the value. */
interface PullGroup extends PullOutcome {
  strict: boolean;
  left: number;
  resolve(outcome: PullOutcome): void;
}

function count(group: PullGroup, result: PullResult): void {
  if (result === 'copied') group.copied++;
  if (result === 'undecided') group.failed = true;
  if (--group.left === 0) group.resolve(group);
}

/** Repairs keys of this node, each by a quorum read. Values are never pushed: only the receiver can tell what is safe. */
export class Puller {
  readRepairs = 0;
  readRepairsCoalesced = 0;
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
    if (this.queue.has(id)) this.readRepairsCoalesced++;
    if (this.queue.size < QUEUE_MAX) this.queue.set(id, version);
    if (!this.isDraining) void this.drainQueue();
  }

  /** `strict`: this node is about to be trusted with the keys, so it may keep no record that a majority rules out. */
  pull(pulls: readonly Pull[], strict: boolean): Promise<PullOutcome> {
    return new Promise((resolve) => {
      const group: PullGroup = { copied: 0, failed: false, strict, left: pulls.length, resolve };
      for (const withValue of [true, false]) {
        const ids = pulls.filter((pull) => pull.withValue === withValue).map(({ id }) => id);
        this.read(group, ids, withValue);
      }
      if (pulls.length === 0) resolve(group);
    });
  }

  /**
   * A read that took too long may not install below the floor. Its value is then kept in `fetched`, and a second,
   * quick read checks only the version.
   */
  private read(group: PullGroup, ids: readonly string[], withValue: boolean, fetched?: Found): void {
    const { placement } = this.membership;
    const startedAtMs = this.runtime.nowMs();
    const before = ids.map((id) => this.store.get(id, -1));
    const indexes: number[] = [];
    for (const [index, id] of ids.entries()) {
      if (placement && routeOf(placement, hashId(id)).selfAt >= 0) indexes.push(index);
      else count(group, 'undecided');
    }
    const onHit = (index: number, found: Found): void => {
      if (fetched?.version === found.version && fetched.origin === found.origin) found.value = fetched.value;
      const result = this.install(ids[index], found, before[index], startedAtMs);
      if (result !== 'undecided' || fetched) count(group, result);
      else this.read(group, [ids[index]], !withValue, withValue ? found : undefined);
    };
    const isSameView = (): boolean => this.membership.placement === placement;
    this.coordinator.readMany(IdList.of(ids), indexes, withValue ? 'copy' : 'check', 'quorum', {
      wants: () => true,
      hit: (index, hit) => (isSameView() ? onHit(index, foundOf(hit)) : count(group, 'undecided')),
      miss: (index, miss) =>
        count(
          group,
          isSameView() ? this.dropIfRuledOut(ids[index], miss as Miss, before[index], group.strict) : 'undecided',
        ),
      fail: () => count(group, 'undecided'),
      done: ignore,
    });
  }

  private install(id: string, found: Found, before: ValueRecord | undefined, startedAtMs: number): PullResult {
    const { version, origin, value, meta } = found;
    this.coordinator.versions.observe(version);
    // Counted from before the read, so that a slow copy does not live longer.
    const deadlineMs = found.ttlMs === 0 ? Infinity : startedAtMs + found.ttlMs;
    const held = this.store.get(id, -1);
    if (held?.version === version && (!held.live || held.origin === origin)) {
      if (held.live && held.deadlineMs > deadlineMs) {
        this.coordinator.replica.put(id, { version, origin, deadlineMs, meta }, this.store.get(id, Infinity)?.value);
      }
      return 'unchanged';
    }
    if (held && !isNewer(version, origin, held.version, held.origin)) return 'unchanged';
    // A second attempt of a plain write must not undo the rounds that were built on its first.
    const lineage = decodeMetadata(held?.meta).agreed;
    if (lineage && includes(lineage, writeOf(origin), decodeMetadata(meta).firstTry)) {
      // Its holders will not take this lower record either, so only a new round can bring the owners together.
      this.coordinator.reaffirm(id);
      return 'unchanged';
    }
    // A's pull reads v1. A then accepts v2 and evicts it, which raises the floor, and must not install v1. That cannot
    // have happened if A had no record when the read began and the read was quick: v2's ghost would still be here.
    const isUntouched = !before && this.runtime.nowMs() - startedAtMs < DEADLINE_MS;
    if (!held && version < this.store.floor(id) && !isUntouched) return 'undecided';
    return value && this.coordinator.replica.put(id, { version, origin, deadlineMs, meta }, value)
      ? 'copied'
      : 'undecided';
  }

  private dropIfRuledOut(id: string, miss: Miss, before: ValueRecord | undefined, strict: boolean): PullResult {
    if (miss.isInDoubt) return 'undecided';
    const held = this.store.get(id, -1);
    if (!held || held.version > miss.highestBound) return 'unchanged';
    if (!strict && (!held.live || held.version !== before?.version)) return 'unchanged';
    // An owner that was not heard may yet vouch for the record.
    if (!strict && !miss.heardEveryOwner) return 'undecided';
    // It is the very tombstone that rules the others out, and may carry the lineage of a round.
    if (!held.live && held.version === miss.highestBound) return 'unchanged';
    const tombstone = { version: miss.highestBound, origin: held.origin, deadlineMs: Infinity };
    return this.coordinator.replica.put(id, tombstone, undefined) ? 'copied' : 'undecided';
  }

  private async drainQueue(): Promise<void> {
    this.isDraining = true;
    await sleep(this.runtime, QUEUE_DELAY_MS);
    while (this.queue.size > 0) {
      const pulls: Pull[] = [];
      for (const [id, version] of this.queue) {
        this.queue.delete(id);
        if ((this.store.get(id, -1)?.version ?? 0) >= version) continue;
        if (pulls.push({ id, withValue: true }) === QUEUED_PULLS_AT_ONCE) break;
      }
      const { copied } = await this.pull(pulls, false);
      this.readRepairs += copied;
    }
    this.isDraining = false;
  }
}
