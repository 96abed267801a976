// What the sketches count. Peers exchange rows of these columns, so their order is part of the peer protocol.

export const Use = { read: 0, write: 1 } as const;
export const Lookup = { hit: 0, miss: 1 } as const;

/** Why a key was not there. */
export const Cause = { neverStored: 0, expired: 1, evicted: 2, purged: 3, deleted: 4, unknown: 5 } as const;
export const CAUSES = Object.keys(Cause).length;

/** The sizes on the curve, as multiples of the real one. */
export const SCALES = [0.25, 0.5, 1, 2, 4];
export const REAL_SCALE = SCALES.indexOf(1);

/** The causes, and then for each scale the hits that it would add. */
export const OUTCOMES = CAUSES + SCALES.length;

/** A row of a member's figures. */
export const Figure = { keys: 0, bytes: 1, memoryBytes: 2, hits: 3, misses: 4, evictions: 5 } as const;
export const FIGURES = Object.keys(Figure).length;

export const zeros = (columns: number): number[] => new Array(columns).fill(0);

export function addTo(sums: number[], counts: readonly number[], firstColumn = 0): void {
  for (let column = 0; column < counts.length; column++) sums[firstColumn + column] += counts[column];
}

export function addToRow(
  rows: Map<string, number[]>,
  name: string,
  columns: number,
  counts: readonly number[],
  firstColumn = 0,
): void {
  const row = rows.get(name) ?? zeros(columns);
  rows.set(name, row);
  addTo(row, counts, firstColumn);
}

/** A copy, largest first. */
export function largest<Item>(items: Iterable<Item>, count: number, sizeOf: (item: Item) => number): Item[] {
  return [...items].sort((a, b) => sizeOf(b) - sizeOf(a)).slice(0, count);
}
