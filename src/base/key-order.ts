/** The most that all keys in one reply to a listing may hold. */
export const CHARACTERS_MAX = 1024 * 1024;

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

/** A test of whether a key comes before `bound`. The quicker `<` errs only if both have units from U+D800 up. */
export function isBefore(bound: string): (key: string) => boolean {
  return /[\ud800-\uffff]/.test(bound) ? (key) => compareKeys(key, bound) < 0 : (key) => key < bound;
}

/** Sorts in place by `compareKeys`. Without surrogates that is the engine's own order, which is much quicker. */
export function sortKeys(keys: string[]): string[] {
  return keys.some((key) => /[\ud800-\udfff]/.test(key)) ? keys.sort(compareKeys) : keys.sort();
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
