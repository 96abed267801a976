import { valueId } from '../../base/ids.js';
import { CHARACTERS_MAX, compareKeys, isBefore, sortKeys } from '../../base/key-order.js';
import type { Runtime } from '../../base/runtime.js';
import { type LowestQuery, Scanner } from '../../cluster/scan.js';
import { SCAN_TIMEOUT_MS } from '../../cluster/timing.js';
import type { Core } from '../types.js';
import { compileFilter, hasTag, type KeyFilter, prefixOfFilter } from './filter.js';

type Scanned = Pick<Core, 'store' | 'isHidden'>;

export interface ScanRequest {
  tenant: string;
  /** All that the first release reads. */
  pattern: string;
  /** If given, it is used in place of `pattern`. */
  filter?: KeyFilter;
  /** Only keys above this one; empty for all. */
  after: string;
  count: number;
}

export interface ScanReply {
  /** Ascending. */
  keys: string[];
  /** Whether this node holds matching keys above the last one. */
  more: boolean;
  /** See `inOneView`. The first release does not say. */
  view?: string | null;
}

/** Finds the first live keys of this node that match. Without a tag, it reads only the ranges in which they lie. */
export function createKeyScanner(core: Scanned, runtime: Runtime): (request: ScanRequest) => Promise<ScanReply> {
  const scanner = new Scanner(runtime, core.store.partitionCount, SCAN_TIMEOUT_MS);
  return async (request) => {
    const filter = request.filter ?? { pattern: request.pattern };
    return filter.tag ? scanner.lowest(byTag(core, request, filter)) : scanner.run(findFirst(core, request, filter));
  };
}

/** A tag may be anywhere, and a pass over the metadata costs a fraction of reading every id in order. */
function byTag(core: Scanned, { tenant, after, count }: ScanRequest, filter: KeyFilter): LowestQuery {
  const keyStart = valueId(tenant, '').length;
  const prefix = valueId(tenant, prefixOfFilter(filter));
  const isTagged = (meta: Uint8Array): boolean => hasTag(meta, filter.tag);
  function keysIn(partition: number, wants: (key: string) => boolean): string[] {
    const keys: string[] = [];
    core.store.values.scanByMeta(partition, isTagged, (id, version, meta) => {
      const key = id.slice(keyStart);
      if (id.startsWith(prefix) && wants(key) && !core.isHidden(id, version, meta)) keys.push(key);
    });
    return keys;
  }
  return { after, count, keysIn, matches: compileFilter(filter) };
}

function* findFirst(core: Scanned, request: ScanRequest, filter: KeyFilter): Generator<undefined, ScanReply> {
  const { tenant, after, count } = request;
  const matches = compileFilter(filter);
  const keyStart = valueId(tenant, '').length;
  const prefix = valueId(tenant, prefixOfFilter(filter));
  const next = valueId(tenant, `${after}\0`);
  const from = compareKeys(next, prefix) > 0 ? next : prefix;
  const isTooLow = isBefore(from);
  const keys: string[] = [];
  let characters = 0;
  const inRange: string[] = [];
  const ranges = core.store.values.scanInOrder(from, (id, version, meta) => {
    if (!isTooLow(id) && id.startsWith(prefix) && !core.isHidden(id, version, meta)) inRange.push(id);
  });
  for (;;) {
    const step = ranges.next();
    const matching: string[] = [];
    for (const id of inRange.splice(0)) {
      if (matches(id.slice(keyStart))) matching.push(id);
      // A glob may be costly.
      yield;
    }
    for (const id of sortKeys(matching)) {
      characters += id.length - keyStart;
      if (keys.length === count || characters > CHARACTERS_MAX) return { keys, more: true };
      keys.push(id.slice(keyStart));
    }
    if (step.done || step.value?.startsWith(prefix) === false) return { keys, more: false };
    yield;
  }
}
