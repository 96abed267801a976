import { valueId } from '../base/ids.js';
import { compareKeys, LowestKeys } from '../base/key-order.js';
import { Pacer } from '../base/pacer.js';
import type { Runtime } from '../base/runtime.js';
import { SCAN_TIMEOUT_MS } from '../cluster/timing.js';
import { compilePattern } from './glob.js';
import type { Core } from './types.js';

/** A scan makes way for requests only while it has this long left, so that it does not time out for their sake. */
const HURRY_MS = 10_000;
const SCANS_WAITING_MAX = 64;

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

/** Finds the first live keys of this node that match. Scans take turns, so their memory does not add up. */
export function createKeyScanner(core: Scanned, runtime: Runtime): (request: ScanRequest) => Promise<ScanReply> {
  let queue: Promise<unknown> = Promise.resolve();
  let waiting = 0;
  return (request) => {
    if (waiting >= SCANS_WAITING_MAX) return Promise.reject(new Error('too many key scans are waiting'));
    waiting++;
    const deadlineMs = runtime.nowMs() + SCAN_TIMEOUT_MS;
    const reply = queue.then(() => scan(core, runtime, request, deadlineMs));
    const leave = (): number => waiting--;
    queue = reply.then(leave, leave);
    return reply;
  };
}

async function scan(core: Scanned, runtime: Runtime, request: ScanRequest, deadlineMs: number): Promise<ScanReply> {
  const { store } = core;
  const prefix = valueId(request.tenant, '');
  const matches = compilePattern(request.pattern);
  const lowest = new LowestKeys(request.count);
  const pacer = new Pacer(runtime, deadlineMs - HURRY_MS);
  const pause = async (): Promise<void> => {
    await pacer.pause();
    if (runtime.nowMs() > deadlineMs) throw new Error('the key scan took too long');
  };

  for (let partition = 0; partition < store.partitionCount; partition++) {
    const candidates: string[] = [];
    store.values.scan(partition, (id, version, live, _size, _origin, meta) => {
      if (!live || !id.startsWith(prefix)) return;
      const key = id.slice(prefix.length);
      if (lowest.wants(key) && compareKeys(key, request.after) > 0 && !core.isHidden(id, version, meta))
        candidates.push(key);
    });
    // Matching waits until here because a costly glob must be able to pause, and a visit cannot.
    for (const key of candidates) {
      if (matches(key) && lowest.wants(key)) lowest.add(key);
      if (pacer.isSliceOver()) await pause();
    }
    if (pacer.isSliceOver()) await pause();
  }

  const keys: string[] = [];
  for (let key = lowest.takeHighest(); key !== undefined; key = lowest.takeHighest()) {
    keys.push(key);
    if (pacer.isSliceOver()) await pause();
  }
  return { keys: keys.reverse(), more: lowest.cut !== undefined };
}
