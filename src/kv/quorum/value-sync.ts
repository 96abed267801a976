import { BUCKETS_PER_PARTITION, bucketOf, hashId } from '../../base/ids.js';
import type { Runtime } from '../../base/runtime.js';
import { gather } from '../../cluster/gather.js';
import type { Membership } from '../../cluster/membership.js';
import type { Network } from '../../cluster/network.js';
import type { Member } from '../../cluster/types.js';
import type { Stamp, Store, ValueStore } from '../../store/types.js';
import type { RepairResult, Replicated } from '../../sync/types.js';
import { fetchInventory, type Inventory, NOT_LIVE } from './inventory.js';
import type { Pull, Puller, PullOutcome } from './puller.js';
import { isNewer } from './verdict.js';

/** The throttle: what one partition has in flight at a time. */
const PULL_KEYS_MAX = 128;
const PULL_BYTES_MAX = 512 * 1024;

interface Wanted extends Pull {
  /** The bytes that it will move. */
  size: number;
}

interface Listed extends Wanted {
  version: number;
  origin: string;
  /** The least time left that its holders report. Undefined if one does not say, or has seen it end. */
  ttlMs: number | undefined;
}

interface Held extends Stamp {
  id: string;
}

/** The value need not move, because this node holds it. */
const checkOnly = (id: string): Wanted => ({ id, withValue: false, size: 0 });

function newestIn(inventories: Inventory[]): Map<string, Listed> {
  const newest = new Map<string, Listed>();
  for (const { ids, versions, origins, sizes, ttlsMs } of inventories) {
    for (let index = 0; index < ids.length; index++) {
      const id = ids[index];
      const [version, origin, size] = [versions[index], origins[index], sizes[index]];
      const ttlMs = size === NOT_LIVE ? undefined : ttlsMs?.[index];
      const known = newest.get(id);
      if (!known || isNewer(version, origin, known.version, known.origin)) {
        newest.set(id, { id, withValue: true, size, version, origin, ttlMs });
      } else if (version === known.version && known.ttlMs !== undefined) {
        known.ttlMs = ttlMs === undefined ? undefined : Math.min(ttlMs, known.ttlMs);
      }
    }
  }
  return newest;
}

/** Catch-up and repair for key-value data: inventories say which keys to look at, and quorum reads move them. */
export class ValueSync implements Replicated {
  readonly name = 'values';
  private readonly values: ValueStore;

  constructor(
    private readonly runtime: Runtime,
    private readonly store: Store,
    private readonly network: Network,
    private readonly membership: Membership,
    private readonly puller: Puller,
  ) {
    this.values = store.values;
  }

  digest(partition: number): number {
    return this.values.digest(partition);
  }

  async catchUp(partition: number, sources: readonly Member[]): Promise<number> {
    const { placement } = this.membership;
    if (!placement) throw new Error('this node has left the view');
    const othersNeeded = placement.otherOwnersNeeded(partition);
    const { ownerMask, selfAt, ownersNeeded, targetsNeeded } = placement.routes[partition];
    // From three owners to two, each majority still meets every earlier one. Copying then only spares misses, so
    // equal digests will do, though they say nothing of floors and deadlines.
    const isOptional = (ownerMask & (1 << selfAt)) !== 0 && targetsNeeded >= ownersNeeded;
    const unless = isOptional ? this.digest(partition) : undefined;
    const askedAtMs = this.runtime.nowMs();
    const calls = sources.map((source) => fetchInventory(this.network, placement, partition, source, unless));
    const answers = await gather(calls, othersNeeded);
    if (answers.length < othersNeeded || this.membership.placement !== placement) {
      throw new Error('too few owners listed the partition');
    }
    const inventories = answers.filter(({ isSame }) => !isSame);
    if (isOptional && inventories.length === 0) return 0;

    // A record may be evicted before it is copied, and a deletion never is.
    if (!isOptional) for (const { roundsUpTo = 0 } of inventories) this.values.loseLineage(partition, roundsUpTo);

    // From here on this node refuses, and vouches for, nothing older than what a majority of the owners knows of.
    const newest = newestIn(inventories);
    const floors = this.raiseFloors(partition, inventories, newest);
    const wanted: Wanted[] = [];
    // A record overrides the floor, so each one that is here already must be checked too.
    const { cursor } = this.values;
    for (const held of this.heldIn(partition)) {
      const { id } = held;
      const listed = newest.get(id);
      const isCurrent = held.version >= Math.max(listed?.version ?? 0, floors[this.bucketIn(id)]);
      const isListed = listed?.version === held.version && listed.origin === held.origin;
      newest.delete(id);
      if (isCurrent && held.deadlineMs === Infinity) continue;
      // This copy may have come late. The others' time counts from before they were asked.
      if (isCurrent && isListed && listed.ttlMs) {
        if (cursor.seek(id, hashId(id), askedAtMs) && cursor.live) cursor.shorten(askedAtMs + listed.ttlMs);
        continue;
      }
      wanted.push(listed && listed.size !== NOT_LIVE && listed.version !== held.version ? listed : checkOnly(id));
    }
    for (const listed of newest.values()) if (listed.size !== NOT_LIVE) wanted.push(listed);
    if ((await this.pullAll(wanted, true)).failed) throw new Error('some keys could not be read');
    return inventories[0]?.ids.length ?? 0;
  }

  async repair(partition: number, source: Member): Promise<RepairResult> {
    const { placement } = this.membership;
    const inventory = placement && (await fetchInventory(this.network, placement, partition, source));
    if (!inventory) return { compared: 0, copied: 0, failed: true };

    const theirs = newestIn([inventory]);
    let isPending = false;
    const wanted: Wanted[] = [];
    for (const listed of theirs.values()) {
      const { id, version, origin, size } = listed;
      if (size === NOT_LIVE) continue;
      const held = this.values.get(id, -1);
      const isMissed = held
        ? isNewer(version, origin, held.version, held.origin)
        : version > this.values.evictedUpTo(id);
      if (isMissed) wanted.push(listed);
      // A tombstone goes by itself, and no digest shows that the value may then be wanted after all.
      else if (held && !held.live) isPending = true;
    }
    // What the source has deleted or forgotten may be of no use here either.
    let compared = theirs.size;
    this.values.scan(partition, (id, version, live) => {
      compared++;
      const listed = theirs.get(id);
      const isRuledOut = listed
        ? listed.size === NOT_LIVE && listed.version >= version
        : inventory.floors[this.bucketIn(id)] > version;
      if (live && isRuledOut) wanted.push(checkOnly(id));
    });
    const { copied, failed } = await this.pullAll(wanted, false);
    // A read that did not happen to ask the source finds only the older value that the other owners hold.
    const isStillBehind = [...theirs.values()].some(({ id, version, size }) => {
      const held = size === NOT_LIVE || wanted.length === 0 ? undefined : this.values.get(id, -1);
      return held !== undefined && held.version < version;
    });
    return { compared, copied, failed: failed || isPending || isStillBehind };
  }

  async release(partition: number): Promise<void> {
    this.values.clear(partition);
  }

  private heldIn(partition: number): Held[] {
    const held: Held[] = [];
    this.values.scan(partition, (id, version, _live, _size, origin, _meta, deadlineMs) => {
      held.push({ id, version, origin, deadlineMs });
    });
    return held;
  }

  private bucketIn(id: string): number {
    return bucketOf(hashId(id), this.store.partitionCount) % BUCKETS_PER_PARTITION;
  }

  /** Gives, by bucket, the highest of the sources' own floors. */
  private raiseFloors(partition: number, inventories: Inventory[], newest: Map<string, Listed>): number[] {
    const floors = Array.from({ length: BUCKETS_PER_PARTITION }, (_, bucket) =>
      Math.max(0, ...inventories.map((inventory) => inventory.floors[bucket])),
    );
    const highs = [...floors];
    for (const { id, version } of newest.values()) {
      const bucket = this.bucketIn(id);
      highs[bucket] = Math.max(highs[bucket], version + 1);
    }
    for (const [bucket, high] of highs.entries()) {
      this.values.raiseFloor(partition * BUCKETS_PER_PARTITION + bucket, high);
    }
    return floors;
  }

  private async pullAll(wanted: readonly Wanted[], strict: boolean): Promise<PullOutcome> {
    const outcome = { copied: 0, failed: false };
    for (let next = 0; next < wanted.length && !(outcome.failed && strict); ) {
      const start = next;
      const end = Math.min(start + PULL_KEYS_MAX, wanted.length);
      for (let bytes = 0; next < end && bytes < PULL_BYTES_MAX; next++) bytes += wanted[next].size;
      const { copied, failed } = await this.puller.pull(wanted.slice(start, next), strict);
      outcome.copied += copied;
      outcome.failed ||= failed;
    }
    return outcome;
  }
}
