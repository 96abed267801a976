// A record is one slot: a header, the label (id, then metadata) and the tail of the value. The value's whole pages
// form a chain. A label or a tail that does not fit the slot goes into a chain too. For long tails, see `pieces.ts`.

/** Offsets in the header, in bytes. */
export const Field = {
  version: 0, // f64
  deadlineMs: 8, // f64
  ghostEndMs: 16, // f32
  hash: 20,
  /** Its neighbours in its queue. */
  older: 24,
  newer: 28,
  /** Its place in the schedule's heap, from 1; 0 if the record is never due. */
  position: 32,
  size: 36,
  origin: 40, // u16
  idLength: 42, // u16
  flags: 44, // u8
  /** The slot's size class. Its top bit is IN_QUOTA. */
  slotsPerPage: 45, // u8
  /** The size class of the piece; 0 for none. Only set in an extended header. */
  piecesPerPage: 46, // u8
  /** The epoch in which it was confirmed; 0 for none. */
  confirmation: 47, // u8
  /** On its eviction queue's own clock. */
  queuedAt: 48,
  // Only in an extended header:
  /** -1 for no metadata. */
  metaBytes: 52,
  valueChain: 56,
  labelChain: 60,
  /** Only in the header of a record that has one. */
  piece: 64,
} as const;

export const HEADER_BYTES = 52;
export const EXTENDED_HEADER_BYTES = 64;
export const PIECED_HEADER_BYTES = 68;
export const ID_LENGTH_MAX = 0xffff;
export const SIZE_MAX = 2 ** 31 - 1;

export const LIVE = 1;
export const ARTIFACT = 2;
/** The id takes two bytes a character, not one. */
export const WIDE_ID = 4;
export const EXTENDED = 8;
export const TAIL_IN_SLOT = 16;
export const IN_MAIN_QUEUE = 32;
/** Two bits that count uses. */
export const WARMTH = 192;
export const WARMTH_STEP = 64;

/** The record is counted in its tenant's quota. No page has this many slots, so the bit is free in that field. */
export const IN_QUOTA = 128;

/** A record's share of the index (14), the range index of listings (6), the schedule (4) and the eviction history (4). */
export const BOOKKEEPING_BYTES = 28;

/** Where the parts of a record will go. */
export interface Shape {
  flags: number;
  slotsPerPage: number;
  piecesPerPage: number;
  labelInSlot: boolean;
  size: number;
  /** The bytes of the value that go in its chain. */
  chainedBytes: number;
  /** What the record counts in the budget. */
  costBytes: number;
}
