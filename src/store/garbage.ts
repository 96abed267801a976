// V8 sees a dead buffer as a few words of heap, and lets about 100 MiB of them pile up. So the code that moves bytes
// counts them here, and the process can collect by that count.

let collect: (countedBytes: number) => void = () => {};
let stepBytes = Number.POSITIVE_INFINITY;
let countedBytes = 0;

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
