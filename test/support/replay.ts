// Replays a list of keys, storing each on a miss, with capacities counted in entries.

import { valueId } from '../../src/base/ids.js';
import { createStore } from '../../src/store/store.js';
import type { Store } from '../../src/store/types.js';
import { Agenda } from '../sim/agenda.js';
import { Chance } from '../sim/chance.js';
import { SimProcess } from '../sim/process.js';
import { use } from './store-clock.js';

/** With its key it fills a slot of 128 bytes, which costs the same whatever the size of a page. */
const VALUE = Buffer.alloc(50);
const STAMP = { version: 1, origin: 'node', deadlineMs: Infinity };

/** Ids of one length make entries of one cost. */
const idOf = (key: number): string => valueId('default', String(key).padStart(20, '0'));

/** A trace has no times, so the clock stands still and evictions leave no ghosts. */
function storeOf(maxBytes: number): Store {
  return createStore({ runtime: new SimProcess(new Agenda(), new Chance(1)), maxBytes, partitionCount: 4, ghostMs: 0 });
}

function entryBytes(): number {
  const store = storeOf(2 ** 20);
  store.values.put(idOf(0), STAMP, VALUE, true);
  return store.stats().usedBytes;
}

/** Throws unless the store ends up with exactly `capacity` entries. */
export function storeMissPercent(keys: readonly number[], capacity: number): number {
  const store = storeOf(capacity * entryBytes());
  let misses = 0;
  for (const key of keys) {
    const id = idOf(key);
    if (store.values.get(id, -1)?.live) use(store.values, id);
    else {
      misses++;
      store.values.put(id, STAMP, VALUE, true);
    }
  }
  const held = store.stats().values;
  if (held !== capacity) throw new Error(`The store holds ${held} entries, not ${capacity}`);
  return (100 * misses) / keys.length;
}

export function lruMissPercent(keys: readonly number[], capacity: number): number {
  const held = new Set<number>();
  let misses = 0;
  for (const key of keys) {
    if (!held.delete(key)) misses++;
    held.add(key);
    if (held.size > capacity) held.delete(held.values().next().value as number);
  }
  return (100 * misses) / keys.length;
}
