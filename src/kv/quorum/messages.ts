// The messages between coordinator and replica. Items are laid out flat, field after field, because an array or an
// object per item would cost more to encode than the item costs to serve.

import type { Fence } from '../../cluster/fence.js';
import type { MarkNews } from '../purge/marks.js';

/** Flags of a read. */
export const WANT_VALUE = 1;
export const COUNT_USE = 2;
/** The value, however large. */
export const WANT_LARGE_VALUE = 4;

/** What a replica holds for a key. */
export const NOTHING = 0;
export const DEAD = 1;
export const LIVE = 2;
/** Live, and this read made it warmer, so the other owners should hear of the hit. */
export const WARMED = 3;

export interface Answer {
  /** The version of the record, or else the floor. */
  bound: number;
  holds: number;
  origin: string;
  /** Time left; 0 for no expiry. */
  ttlMs: number;
  size: number;
  value: Uint8Array | null;
  meta: Uint8Array | null;
}

export const ANSWER_FIELDS = 7;

export function pushAnswer(fields: unknown[], answer: Answer): void {
  fields.push(answer.bound, answer.holds, answer.origin, answer.ttlMs, answer.size, answer.value, answer.meta);
}

export function answerAt(fields: unknown[], at: number): Answer {
  return {
    bound: fields[at] as number,
    holds: fields[at + 1] as number,
    origin: fields[at + 2] as string,
    ttlMs: fields[at + 3] as number,
    size: fields[at + 4] as number,
    value: fields[at + 5] as Uint8Array | null,
    meta: fields[at + 6] as Uint8Array | null,
  };
}

export interface Change {
  id: string;
  version: number;
  /** 0 for no expiry. */
  ttlMs: number;
  /** Null deletes. */
  value: Uint8Array | null;
  meta: Uint8Array | null;
  flags: number;
}

/** Flags of a change. The coordinator has heard a majority, and this version is above all their bounds. */
export const INFORMED = 1;
/** For `consistency=one`, which must work where no round can: it goes in even if the key is in atomic use. */
export const UNORDERED = 2;

export const CHANGE_FIELDS = 6;

export function pushChange(fields: unknown[], change: Change): void {
  fields.push(change.id, change.version, change.ttlMs, change.value, change.meta, change.flags);
}

export function changeAt(fields: unknown[], at: number): Change {
  return {
    id: fields[at] as string,
    version: fields[at + 1] as number,
    ttlMs: fields[at + 2] as number,
    value: fields[at + 3] as Uint8Array | null,
    meta: fields[at + 4] as Uint8Array | null,
    flags: fields[at + 5] as number,
  };
}

/** Outcomes of a change. Any other is a refusal, and gives the replica's bound. */
export const ACCEPTED = 0;
export const NO_ROOM = -1;
/** The key is in atomic use, so the write must go by a round. */
export const NEEDS_ROUND = -2;

export interface Batch {
  fence: Fence;
  origin: string;
  /** How far the sender knows this replica's purge marks. */
  heardUpTo: number;
  /** Id and flags in turn. */
  reads: (string | number)[];
  changes: unknown[];
  /** Id and version in turn, of values that were served. */
  hits: (string | number)[];
}

/** Null from a replica that is not where the fence says. */
export type BatchReply = { leased: boolean; answers: unknown[]; outcomes: number[]; news: MarkNews } | null;
