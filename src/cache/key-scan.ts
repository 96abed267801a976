import type { Core } from '../replication/types.js';
import { valueId } from '../store/ids.js';
import { Pacer } from '../store/pacer.js';
import type { Runtime } from '../store/runtime.js';
import { compilePattern } from './glob.js';

export const SCAN_TIMEOUT_MS = 15_000;
/** A scan makes way for requests only while it has this long left, so that it does not time out for their sake. */
const HURRY_MS = 10_000;
const SCANS_WAITING_MAX = 64;
/** Bounds a reply however long the keys are. */
const CHARACTERS_MAX = 1024 * 1024;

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

// Surrogates stand for code points above every other unit.
const rankOf = (unit: number): number => (unit >= 0xd800 && unit < 0xe000 ? unit + 0x10000 : unit);

/** Orders by code point, which is the order of the UTF-8 bytes. */
export function compareKeys(left: string, right: string): number {
  const shared = Math.min(left.length, right.length);
  for (let index = 0; index < shared; index++) {
    const leftUnit = left.charCodeAt(index);
    const rightUnit = right.charCodeAt(index);
    if (leftUnit !== rightUnit) return rankOf(leftUnit) - rankOf(rightUnit);
  }
  return left.length - right.length;
}

/** Keeps the lowest of the keys that it is offered, in a heap with the highest on top. */
export class LowestKeys {
  private readonly heap: string[] = [];
  private characters = 0;
  /** The lowest key that was left out. Nothing above it may come in, or the result would have a gap. */
  cut: string | undefined;

  constructor(private readonly countMax: number) {}

  wants(key: string): boolean {
    return this.cut === undefined || compareKeys(key, this.cut) < 0;
  }

  add(key: string): void {
    const { heap } = this;
    let at = heap.length;
    for (; at > 0 && compareKeys(heap[(at - 1) >> 1], key) < 0; at = (at - 1) >> 1) heap[at] = heap[(at - 1) >> 1];
    heap[at] = key;
    this.characters += key.length;
    while (heap.length > this.countMax || this.characters > CHARACTERS_MAX) this.cut = this.takeHighest();
  }

  takeHighest(): string | undefined {
    const { heap } = this;
    const highest = heap[0];
    const last = heap.pop();
    if (last === undefined) return undefined;
    this.characters -= highest.length;
    if (heap.length === 0) return highest;
    let at = 0;
    for (let child = 1; child < heap.length; child = at * 2 + 1) {
      if (child + 1 < heap.length && compareKeys(heap[child + 1], heap[child]) > 0) child++;
      if (compareKeys(heap[child], last) <= 0) break;
      heap[at] = heap[child];
      at = child;
    }
    heap[at] = last;
    return highest;
  }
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
