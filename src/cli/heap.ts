import { setFlagsFromString } from 'node:v8';
import { MIB } from '../settings/parsers.js';

const SMALL_BUDGET_BYTES = 512 * MIB;

/** V8 sizes its heap by the machine's memory. In a small budget that slack would crowd out the entries. */
export function fitHeapTo(memoryBytes: number): void {
  if (memoryBytes >= SMALL_BUDGET_BYTES) return;
  // The sizes themselves are fixed once V8 runs, but these two are read whenever the heap would grow.
  setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString('--heap-growing-percent=30');
}
