import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { collectGarbageEvery, startDiscarding } from '../base/garbage.js';
import { TimeShare } from '../base/time-share.js';
import { garbageBytesOf } from '../settings/memory-shares.js';
import { MIB } from '../settings/parsers.js';

const SMALL_BUDGET_BYTES = 512 * MIB;
/** Past this, the full collections that buffers cause cost more than discarding them does. */
const FULL_COLLECTIONS = { share: 0.05, slackMs: 200 };

/** V8 sizes its heap by the machine's memory. That slack, and dead buffers, would crowd out the entries. */
export function fitHeapTo(memoryBytes: number): void {
  // The sizes themselves are fixed once V8 runs, but these two are read whenever the heap would grow.
  if (memoryBytes < SMALL_BUDGET_BYTES) setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString(`--heap-growing-percent=${memoryBytes < SMALL_BUDGET_BYTES ? 30 : 100}`);
  // Node.js 22 added this middle compiler, whose working memory stays with the process: 14 MiB under load.
  if (memoryBytes < SMALL_BUDGET_BYTES) setFlagsFromString('--no-maglev');
  // After one stall, V8 would allocate requests' objects in the old generation for good. Writes then cost 50% more.
  setFlagsFromString('--no-allocation-site-pretenuring');
  if (memoryBytes < SMALL_BUDGET_BYTES) startDiscarding();
  collectBuffersWithin(garbageBytesOf(memoryBytes));
}

/** Most buffers die young, and a minor collection is cheap. A full one follows only when the survivors add up. */
function collectBuffersWithin(garbageBytes: number): void {
  setFlagsFromString('--expose-gc');
  // Otherwise the buffers are freed, and counted as freed, some time after the collection.
  setFlagsFromString('--no-concurrent-array-buffer-sweeping');
  const collect: (options?: { type: 'minor' }) => void = runInNewContext('gc');
  const bufferBytes = (): number => getHeapStatistics().external_memory;
  let leastBytes = bufferBytes();
  const fullCollections = new TimeShare(FULL_COLLECTIONS);
  collectGarbageEvery(garbageBytes / 3, (countedBytes) => {
    collect({ type: 'minor' });
    const bytes = bufferBytes();
    leastBytes = Math.min(leastBytes, bytes);
    // What the last full collection kept may be dead by now, which matters before a very large buffer is made.
    if (bytes - leastBytes < garbageBytes && countedBytes < 2 * garbageBytes) return;
    const startMs = performance.now();
    collect();
    if (!fullCollections.allows(startMs, performance.now())) startDiscarding();
    leastBytes = bufferBytes();
  });
}
