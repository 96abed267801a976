// The messages between coordinator and replica. Items are laid out flat, field after field, because an array or an
// object per item would cost more than the item costs to serve. `Answer` and `Change` show one item at a time.
// This is also their form in peer protocol 1.

import type { Fence } from '../../cluster/fence.js';
import type { Motion, Vote } from '../atomic/messages.js';
import type { MarkNews } from '../purge/marks.js';

/** Flags of a read. */
export const WANT_VALUE = 1;
export const COUNT_USE = 2;
/** The value, however large. */
export const WANT_LARGE_VALUE = 4;
/** The asker would take this owner's word alone. */
export const TRUST_ONE = 8;

/** What a replica holds for a key. */
export const NOTHING = 0;
export const DEAD = 1;
export const LIVE = 2;
/** Live, and this read made it warmer, so the other owners should hear of the hit. */
export const WARMED = 3;
/** Added to either of those, for `TRUST_ONE`, by an owner that may serve its copy locally. */
export const CONFIRMED = 4;

export class Answer {
  /** The version of the record, or else the floor. */
  bound = 0;
  holds = NOTHING;
  origin = '';
  /** Time left; 0 for no expiry. */
  ttlMs = 0;
  size = 0;
  value: Uint8Array | null = null;
  meta: Uint8Array | null = null;

  pushTo(fields: unknown[]): void {
    fields.push(this.bound, this.holds, this.origin, this.ttlMs, this.size, this.value, this.meta);
  }

  load(fields: readonly unknown[], at: number): void {
    this.bound = fields[at] as number;
    this.holds = fields[at + 1] as number;
    this.origin = fields[at + 2] as string;
    this.ttlMs = fields[at + 3] as number;
    this.size = fields[at + 4] as number;
    this.value = fields[at + 5] as Uint8Array | null;
    this.meta = fields[at + 6] as Uint8Array | null;
  }
}

export const ANSWER_FIELDS = 7;

export class Change {
  id = '';
  version = 0;
  /** 0 for no expiry. */
  ttlMs = 0;
  /** Null deletes. */
  value: Uint8Array | null = null;
  meta: Uint8Array | null = null;
  flags = 0;

  pushTo(fields: unknown[]): void {
    fields.push(this.id, this.version, this.ttlMs, this.value, this.meta, this.flags);
  }

  load(fields: readonly unknown[], at: number): void {
    this.id = fields[at] as string;
    this.version = fields[at + 1] as number;
    this.ttlMs = fields[at + 2] as number;
    this.value = fields[at + 3] as Uint8Array | null;
    this.meta = fields[at + 4] as Uint8Array | null;
    this.flags = fields[at + 5] as number;
  }
}

export const CHANGE_FIELDS = 6;

/** Flags of a change. The coordinator has heard a majority, and this version is above all their bounds. */
export const INFORMED = 1;
/** For `consistency=one`, which must work where no round can: it goes in even if the key is in atomic use. */
export const UNORDERED = 2;

/** Outcomes of a change. Any other is a refusal, and gives the replica's bound. */
export const ACCEPTED = 0;
export const NO_ROOM = -1;
/** The key is in atomic use, or may have been since this write's first try, so the write must go by a round. */
export const NEEDS_ROUND = -2;

/** To a grantor, an owner that holds the change or a newer record gives its bound as a negative number. */
export const isOvertaken = (outcome: number): boolean => outcome < NEEDS_ROUND;

export interface Batch {
  fence: Fence;
  origin: string;
  /** The sender is a member that keeps its grants. The first release does not say so. */
  isGrantor?: boolean;
  /** How far the sender knows this replica's purge marks. */
  heardUpTo: number;
  /** Id and flags in turn. */
  reads: (string | number)[];
  changes: unknown[];
  /** Id and version in turn, of values that were served. */
  hits: (string | number)[];
  /** From peer protocol 2 on, like the votes on them. */
  motions?: Motion[];
}

/** The keys that a batch may change. */
export function changedIds({ changes, motions = [] }: Batch): string[] {
  const ids = motions.filter(({ kind }) => kind === 'accept' || kind === 'propose').map(({ id }) => id);
  for (let at = 0; at < changes.length; at += CHANGE_FIELDS) ids.push(changes[at] as string);
  return ids;
}

/** Null from a replica that is not where the fence says. */
export type BatchReply = {
  leased: boolean;
  answers: unknown[];
  outcomes: number[];
  votes?: Vote[];
  news: MarkNews;
} | null;
