// The atomic operations, each a pure function from a key's entry to its next. A round may run one more than once.

import { NO_BYTES } from '../../base/bytes.js';
import { NO_TAGS } from '../metadata.js';

export interface Entry {
  revision: number;
  origin: string;
  /** Undefined for a large value that has not been fetched. */
  value: Uint8Array | undefined;
  /** 0 for no expiry. */
  ttlMs: number;
  /** Its deadline is that of the record that the round began with. */
  isSameLife: boolean;
  tags: readonly string[];
  since: number;
  isLease: boolean;
}

export interface Step {
  /** For an entry that this step makes. */
  revision: number;
  origin: string;
  /** `hasApplied` may not know of a write up to this version. */
  horizon: number;
  isPurged(tags: readonly string[], since: number): boolean;
  /** Whether this node's plain write with that first version has already taken effect. */
  hasApplied(firstTry: number): boolean;
}

export interface Update<Result> {
  /** Gives the same entry back to change nothing. */
  (entry: Entry | undefined, step: Step): [next: Entry | undefined, result: Result];
  /** If given, it always sees the value. It is asked before a large one is fetched, and false means `NoRoomError`. */
  wantsValue?: ((bytes: number) => boolean) | undefined;
}

/** An update did not run, since it had no memory for the key's value. */
export class NoRoomError extends Error {
  constructor(readonly bytes: number) {
    super('there is no memory for the value now');
  }
}

/** All that are given must hold. An expired key, and one that only has a refill lease, are absent. */
export interface Condition {
  /** The key is present, with one of these revisions or with any. */
  matches?: readonly number[] | 'any';
  /** The key is absent, or has none of these revisions. */
  matchesNone?: readonly number[] | 'any';
  /** This refill lease still stands. */
  lease?: number;
}

/** What a write stores. */
export interface Stored {
  value: Uint8Array;
  ttlMs: number;
  tags: readonly string[];
}

export type Counted = { value: bigint; revision: number; ttlMs: number } | { refused: 'not an integer' | 'overflow' };
export type Revised = number | undefined | 'tag purged';
export type Leased = { lease: number } | { refused: 'present' } | { refused: 'held'; ttlMs: number };

const INTEGER = /^-?\d{1,19}$/;
/** JSON clients read every integer up to this exactly. */
export const COUNTER_MAX = BigInt(Number.MAX_SAFE_INTEGER);

const valueIn = (entry: Entry | undefined): Entry | undefined => (entry?.isLease ? undefined : entry);

export function entryOf({ value, ttlMs, tags }: Stored, { revision, origin }: Step): Entry {
  return { revision, origin, value, ttlMs, isSameLife: false, tags, since: revision, isLease: false };
}

function holds({ matches, matchesNone, lease }: Condition, entry: Entry | undefined): boolean {
  const revision = valueIn(entry)?.revision;
  const isAmong = (revisions: readonly number[] | 'any'): boolean =>
    revision !== undefined && (revisions === 'any' || revisions.includes(revision));
  if (lease !== undefined && !(entry?.isLease && entry.revision === lease)) return false;
  return (!matches || isAmong(matches)) && (!matchesNone || !isAmong(matchesNone));
}

/** No content deletes. Gives the new revision, or undefined if the condition does not hold. */
export function replaceIf(condition: Condition, content: Stored | undefined): Update<number | undefined> {
  return (entry, step) => {
    if (!holds(condition, entry)) return [entry, undefined];
    if (!content) return [undefined, step.revision];
    if (condition.lease === undefined) return [entryOf(content, step), step.revision];
    // The value was loaded some time after the lease began, so any purge since then covers it, known here or not.
    const since = (entry as Entry).since;
    if (step.isPurged(content.tags, since)) return [undefined, undefined];
    return [{ ...entryOf(content, step), since }, step.revision];
  };
}

export const TRACE_LOST = 'the key was evicted, replaced or moved while its owners were being asked again';

/**
 * A plain write that the owners turned away because the key is, or was, in atomic use. `tries` are the versions that
 * it has had. Gives its version, or undefined if it might take effect twice, as `mayRepeat` finds from the horizon.
 */
export function finishWrite(
  tries: readonly number[],
  content: Stored | undefined,
  mayRepeat: (horizon: number) => boolean,
): Update<number | undefined> {
  return (entry, step) => {
    const hasApplied = step.hasApplied(tries[0]);
    // Of two tries, the one that the lineage shows may be the second to have taken effect.
    if ((!hasApplied || tries.length > 1) && mayRepeat(step.horizon)) return [entry, undefined];
    return hasApplied ? [entry, tries[0]] : [content && entryOf(content, step), step.revision];
  };
}

export const keep: Update<undefined> = (entry) => [entry, undefined];

/** `ttlMs` and `tags` are for a counter that this call creates. Results stay within ±`COUNTER_MAX`. */
export function increment(by: bigint, ttlMs: number, tags: readonly string[] = NO_TAGS): Update<Counted> {
  return (entry, step) => {
    const counter = valueIn(entry);
    const text = !counter
      ? '0'
      : counter.value && counter.value.length <= 20
        ? Buffer.from(counter.value).toString()
        : '';
    if (!INTEGER.test(text)) return [entry, { refused: 'not an integer' }];
    const sum = BigInt(text) + by;
    if (sum > COUNTER_MAX || sum < -COUNTER_MAX) return [entry, { refused: 'overflow' }];
    const { revision, origin } = step;
    const value = Buffer.from(String(sum));
    const next = counter ? { ...counter, value, revision, origin } : entryOf({ value, ttlMs, tags }, step);
    return [next, { value: sum, revision, ttlMs: next.ttlMs }];
  };
}

/** Gives the revision, which stays as it is, or undefined for an absent key. */
export function touch(ttlMs: number): Update<number | undefined> {
  return (entry) => {
    const present = valueIn(entry);
    return present ? [{ ...present, ttlMs, isSameLife: false }, present.revision] : [entry, undefined];
  };
}

/**
 * Changes the parts of an entry that `changesOf` gives, if it has this revision, and keeps the rest, its deadline too.
 * Gives its revision after that, or undefined if the key is absent or has another.
 */
export function revise(revision: number, changesOf: (entry: Entry) => Partial<Stored>): Update<Revised> {
  return (entry, step) => {
    const present = valueIn(entry);
    if (present?.revision !== revision) return [entry, undefined];
    const { value, tags, ttlMs } = changesOf(present);
    if (!value && !tags) return ttlMs === undefined ? [entry, revision] : touch(ttlMs)(entry, step);
    // It keeps its `since`, or the old value would outlive a purge that is on its way here.
    const next: Entry = {
      ...present,
      ...(ttlMs !== undefined && { ttlMs, isSameLife: false }),
      value: value ?? present.value,
      tags: tags ?? present.tags,
      revision: step.revision,
      origin: step.origin,
    };
    if (!step.isPurged(next.tags, next.since)) return [next, step.revision];
    // An earlier purge of a tag that it gains covers the old value, but not one that is written now.
    return value ? [{ ...next, since: step.revision }, step.revision] : [entry, 'tag purged'];
  };
}

/** `ttlMs` is above 0 and at most `LEASE_TTL_MS_MAX`. */
export function takeLease(ttlMs: number): Update<Leased> {
  return (entry, step) => {
    if (entry) return [entry, entry.isLease ? { refused: 'held', ttlMs: entry.ttlMs } : { refused: 'present' }];
    return [{ ...entryOf({ value: NO_BYTES, ttlMs, tags: NO_TAGS }, step), isLease: true }, { lease: step.revision }];
  };
}
