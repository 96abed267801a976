const MIB = 2 ** 20;

/** What insights take of the memory for entries. */
export function insightBytesOf(entryBytes: number): number {
  return Math.min(6 * MIB, Math.max(MIB, Math.floor(entryBytes / 64)));
}

/** How that is shared out. */
export const SHARES = { curve: 0.45, sketches: 0.35, tenants: 0.2 };
