import { valueId } from '../base/ids.js';
import type { Runtime } from '../base/runtime.js';
import { Scanner } from '../cluster/scan.js';
import { SCAN_TIMEOUT_MS } from '../cluster/timing.js';
import { compilePattern } from './glob.js';
import type { Core } from './types.js';

type Scanned = Pick<Core, 'store' | 'isHidden'>;

export interface ScanRequest {
  tenant: string;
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

/** Finds the first live keys of this node that match. */
export function createKeyScanner(core: Scanned, runtime: Runtime): (request: ScanRequest) => Promise<ScanReply> {
  const scanner = new Scanner(runtime, core.store.partitionCount, SCAN_TIMEOUT_MS);
  return async ({ tenant, pattern, after, count }) => {
    const prefix = valueId(tenant, '');
    function keysIn(partition: number, wants: (key: string) => boolean): string[] {
      const keys: string[] = [];
      core.store.values.scan(partition, (id, version, live, _size, _origin, meta) => {
        if (!live || !id.startsWith(prefix)) return;
        const key = id.slice(prefix.length);
        if (wants(key) && !core.isHidden(id, version, meta)) keys.push(key);
      });
      return keys;
    }
    return scanner.lowest({ after, count, keysIn, matches: compilePattern(pattern) });
  };
}
