// V8 sees a dead buffer as a few words of heap, and lets about 100 MiB of them pile up. So the code that moves bytes
// counts them here, and the process can collect by that count.

let collect: (countedBytes: number) => void = () => {};
let stepBytes = Number.POSITIVE_INFINITY;
let countedBytes = 0;
let isDiscarding = false;

/** Counts buffers that are being made and will soon be dropped. */
export function noteGarbage(bytes: number): void {
  countedBytes += bytes;
  if (countedBytes < stepBytes) return;
  collect(countedBytes);
  countedBytes = 0;
}

export function collectGarbageEvery(bytes: number, collector: (countedBytes: number) => void): void {
  stepBytes = bytes;
  collect = collector;
}

/**
 * For text that is kept long. A slice keeps all of its parent alive, such as a whole request. V8 copies a joined string
 * before it slices it.
 */
export const ownedText = (text: string): string => `${text} `.slice(0, -1);

/** Above every buffer that Node.js shares between reads or allocations. */
const DISCARD_BYTES_MIN = 128 * 1024;

/**
 * Makes `discardBuffer` work from now on. It is off at first, because once a process has emptied any buffer, V8 checks
 * for that at every access to every typed array. Batch reads are then a tenth slower.
 */
export function startDiscarding(): void {
  isDiscarding = true;
}

/**
 * Empties a large buffer that nothing else is using. One that has lived through a wait would stay until a full
 * collection; this moves its memory to a new object, which the next minor collection frees.
 */
export function discardBuffer(bytes: Uint8Array): void {
  if (!isDiscarding || bytes.length < DISCARD_BYTES_MIN || bytes.byteOffset !== 0) return;
  structuredClone(bytes.buffer, { transfer: [bytes.buffer as ArrayBuffer] });
}
