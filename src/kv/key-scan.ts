import { valueId } from '../base/ids.js';
import { CHARACTERS_MAX, compareKeys, isBefore, sortKeys } from '../base/key-order.js';
import type { Runtime } from '../base/runtime.js';
import { Scanner } from '../cluster/scan.js';
import { SCAN_TIMEOUT_MS } from '../cluster/timing.js';
import { compilePattern, prefixOfPattern } from './glob.js';
import { narrowerPrefix } from './rules.js';
import type { Core } from './types.js';

type Scanned = Pick<Core, 'store' | 'isHidden'>;

export interface ScanRequest {
  tenant: string;
  keyPrefix?: string;
  pattern: string;
  /** Only keys above this one; empty for all. */
  after: string;
  count: number;
}

export interface ScanReply {
  /** Ascending. */
  keys: string[];
  /** Whether this node holds matching keys above the last one. */
  more: boolean;
}

/** Finds the first live keys of this node that match. It reads only the ranges of the store in which they lie. */
export function createKeyScanner(core: Scanned, runtime: Runtime): (request: ScanRequest) => Promise<ScanReply> {
  const scanner = new Scanner(runtime, core.store.partitionCount, SCAN_TIMEOUT_MS);
  return async (request) => scanner.run(findFirst(core, request));
}

function* findFirst(core: Scanned, request: ScanRequest): Generator<undefined, ScanReply> {
  const { tenant, pattern, after, count } = request;
  const keyPrefix = narrowerPrefix(prefixOfPattern(pattern), request.keyPrefix);
  if (keyPrefix === undefined) return { keys: [], more: false };
  const matches = compilePattern(pattern);
  const keyStart = valueId(tenant, '').length;
  const prefix = valueId(tenant, keyPrefix);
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
