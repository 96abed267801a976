// A cache-aside load of entries with different sizes and TTLs, replayed through the store and through LRU.

import { hashId, valueId } from '../../src/base/ids.js';
import { createStore } from '../../src/store/store.js';
import { zipf } from '../sim/cache-aside.js';
import { Chance } from '../sim/chance.js';
import { StoreClock } from './store-clock.js';

export interface Kind {
  name: string;
  /** Of all requests. */
  share: number;
  /** They are asked for by Zipf's law. With Infinity, each is asked for once. */
  keyCount: number;
  /** Sizes are spread from this to three times as much. */
  bytesMin: number;
  ttlMs: number;
}

export interface MixedLoad {
  kinds: readonly Kind[];
  maxBytes: number;
  /** The first half warms the cache and is not counted. */
  requests: number;
  perSecond: number;
}

export interface MixedResult {
  missPercent: number;
  byteMissPercent: number;
}

/** Stores the entry if it is not there, and says whether it was. */
type Cache = (id: string, bytes: number, ttlMs: number, nowMs: number) => boolean;

function replay({ kinds, requests, perSecond }: MixedLoad, isHit: Cache): MixedResult {
  const chance = new Chance(3);
  const keysOf = kinds.map(({ keyCount }) => (keyCount === Infinity ? undefined : zipf(keyCount)));
  let [misses, missedBytes, askedBytes] = [0, 0, 0];
  for (let at = 0; at < requests; at++) {
    let kind = 0;
    for (let left = chance.next(); kind < kinds.length - 1 && left >= kinds[kind].share; ) left -= kinds[kind++].share;
    const { name, bytesMin, ttlMs } = kinds[kind];
    const id = valueId('default', `${name}:${keysOf[kind]?.() ?? at}`);
    const bytes = Math.floor(bytesMin * (1 + (hashId(id) >>> 0) / 2 ** 31));
    const isMiss = !isHit(id, bytes, ttlMs, (1000 * at) / perSecond);
    if (at < requests / 2) continue;
    askedBytes += bytes;
    if (isMiss) misses++;
    if (isMiss) missedBytes += bytes;
  }
  return { missPercent: (200 * misses) / requests, byteMissPercent: (100 * missedBytes) / askedBytes };
}

export function mixedThroughStore(load: MixedLoad): MixedResult {
  const clock = new StoreClock();
  const { values } = createStore({ runtime: clock, maxBytes: load.maxBytes, partitionCount: 16, ghostMs: 0 });
  const source = Buffer.alloc(3 * Math.max(...load.kinds.map(({ bytesMin }) => bytesMin)));
  return replay(load, (id, bytes, ttlMs, nowMs) => {
    clock.advance(nowMs - clock.timeMs);
    const isHit = values.cursor.seek(id, hashId(id), nowMs) && values.cursor.live;
    if (isHit) values.cursor.touch();
    else values.put(id, { version: 1, origin: 'node', deadlineMs: nowMs + ttlMs }, source.subarray(0, bytes), true);
    return isHit;
  });
}

/** About what the store adds to a key and its value. */
const OVERHEAD_BYTES = 80;

/** This LRU loses no room to rounding, and frees an entry the moment that it expires. */
export function mixedThroughLru(load: MixedLoad): MixedResult {
  type Entry = { id: string; costBytes: number; deadlineMs: number; usedAt: number };
  const held = new Map<string, Entry>();
  const expiring = new Map(load.kinds.map(({ ttlMs }) => [ttlMs, { entries: [] as Entry[], next: 0 }]));
  /** Every use so far. All but an entry's last are passed over. */
  const uses: Entry[] = [];
  let nextUse = 0;
  let usedBytes = 0;
  const remove = (entry: Entry): void => {
    if (held.get(entry.id) === entry && held.delete(entry.id)) usedBytes -= entry.costBytes;
  };
  return replay(load, (id, bytes, ttlMs, nowMs) => {
    for (const line of expiring.values()) {
      while (line.entries[line.next]?.deadlineMs <= nowMs) remove(line.entries[line.next++]);
    }
    const found = held.get(id);
    const entry = found ?? { id, costBytes: id.length + bytes + OVERHEAD_BYTES, deadlineMs: nowMs + ttlMs, usedAt: 0 };
    entry.usedAt = uses.push(entry) - 1;
    if (found) return true;
    held.set(id, entry);
    expiring.get(ttlMs)?.entries.push(entry);
    for (usedBytes += entry.costBytes; usedBytes > load.maxBytes; nextUse++) {
      if (uses[nextUse].usedAt === nextUse) remove(uses[nextUse]);
    }
    return false;
  });
}
