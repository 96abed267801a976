import { BUCKETS_PER_PARTITION } from '../../base/ids.js';
import type { Runtime } from '../../base/runtime.js';
import { type Fence, fenceFor } from '../../cluster/fence.js';
import type { Membership } from '../../cluster/membership.js';
import type { Network } from '../../cluster/network.js';
import type { Placement } from '../../cluster/placement.js';
import type { Member } from '../../cluster/types.js';
import type { ValueStore } from '../../store/types.js';
import { REQUEST_MS } from '../limits.js';
import { isAgreed } from '../metadata.js';

const PAGE_RECORDS_MAX = 4000;
/** The size of a record that is not live. */
export const NOT_LIVE = -1;

/** What one node holds of one partition, without the values. */
export interface Inventory {
  ids: string[];
  versions: number[];
  origins: string[];
  sizes: number[];
  /** Time left; 0 for no expiry. The first release does not say. */
  ttlsMs?: number[];
  /** By bucket. They cover every key that is not listed. */
  floors: number[];
  /** The highest version of a round that it holds or has lost. The first release does not say. */
  roundsUpTo?: number;
  /** The partition has the asker's digest, and so no record is listed. */
  isSame?: boolean;
}

interface PageRequest {
  fence: Fence;
  partition: number;
  /** The page holds the ids above this one. */
  after: string;
  /** The asker wants no records if the partition has this digest. */
  unless?: number | undefined;
}

const emptyInventory = (): Required<Inventory> => ({
  ids: [],
  versions: [],
  origins: [],
  sizes: [],
  ttlsMs: [],
  floors: [],
  roundsUpTo: 0,
  isSame: false,
});

function listLocally(store: ValueStore, partition: number, after: string, nowMs: number): Required<Inventory> {
  const inventory = emptyInventory();
  inventory.roundsUpTo = store.lineageLostIn(partition);
  store.scan(partition, (id, version, live, size, origin, meta, deadlineMs) => {
    if (isAgreed(meta)) inventory.roundsUpTo = Math.max(inventory.roundsUpTo, version);
    if (id <= after) return;
    inventory.ids.push(id);
    inventory.versions.push(version);
    inventory.origins.push(origin);
    inventory.sizes.push(live ? size : NOT_LIVE);
    inventory.ttlsMs.push(live && deadlineMs !== Infinity ? deadlineMs - nowMs : 0);
  });
  for (let bucket = 0; bucket < BUCKETS_PER_PARTITION; bucket++) {
    inventory.floors.push(store.bucketFloor(partition * BUCKETS_PER_PARTITION + bucket));
  }
  return inventory;
}

function firstPageOf(inventory: Required<Inventory>): Inventory {
  const { ids, versions, origins, sizes, ttlsMs } = inventory;
  if (ids.length < PAGE_RECORDS_MAX) return inventory;
  const order = [...ids.keys()].sort((a, b) => (ids[a] < ids[b] ? -1 : 1)).slice(0, PAGE_RECORDS_MAX);
  const pick = <Item>(items: Item[]): Item[] => order.map((index) => items[index]);
  return {
    ...inventory,
    ids: pick(ids),
    versions: pick(versions),
    origins: pick(origins),
    sizes: pick(sizes),
    ttlsMs: pick(ttlsMs),
  };
}

export function serveInventories(runtime: Runtime, network: Network, store: ValueStore, membership: Membership): void {
  network.handle<PageRequest>('values.list', ({ fence, partition, after, unless }): Inventory | null => {
    if (!membership.admits(fence)) return null;
    if (unless === store.digest(partition)) return { ...emptyInventory(), isSame: true };
    return firstPageOf(listLocally(store, partition, after, runtime.nowMs()));
  });
}

/** Undefined if the source is not in this view. Once it is, it takes no more writes from older ones. */
export async function fetchInventory(
  network: Network,
  placement: Placement,
  partition: number,
  source: Member,
  unless?: number,
): Promise<Inventory | undefined> {
  let whole: Inventory | undefined;
  for (;;) {
    const after = whole?.ids.at(-1) ?? '';
    const request: PageRequest = {
      fence: fenceFor(placement, source),
      partition,
      after,
      unless: whole ? undefined : unless,
    };
    const page = await network
      .call<Inventory | null>(source.address, 'values.list', request, { timeoutMs: REQUEST_MS, bulk: true })
      .catch(() => null);
    if (!page) return undefined;
    const isLast = page.ids.length < PAGE_RECORDS_MAX;
    if (whole) {
      whole.ids.push(...page.ids);
      whole.versions.push(...page.versions);
      whole.origins.push(...page.origins);
      whole.sizes.push(...page.sizes);
      whole.ttlsMs?.push(...(page.ttlsMs ?? []));
      whole.floors = page.floors;
    }
    whole ??= page;
    if (isLast) return whole;
  }
}
