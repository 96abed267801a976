// What may be a key, a tag or a prefix, whichever protocol it comes by.

import { ForbiddenError, InvalidError } from '../base/errors.js';
import type { IdList } from '../base/id-list.js';
import { keyspaceOf } from '../base/ids.js';

/** The keys that a caller may use. An identity is one, for its database 0. */
export interface Keyspace {
  /** Its name, or for another database, `keyspaceOf` that. */
  readonly tenant: string;
  readonly keyPrefix?: string | undefined;
}

export const KEY_CHARACTERS_MAX = 1024;
const TAGS_MAX = 32;
const TAG_CHARACTERS_MAX = 128;
const BLANK = /^\p{White_Space}*$/u;

// Made once, since a batch may hold thousands of bad keys and a stack costs more than a read.
const BLANK_KEY = new InvalidError('the key is empty or blank');
const LONG_KEY = new InvalidError(`the key is longer than ${KEY_CHARACTERS_MAX} characters`);
const BROKEN_KEY = new InvalidError('the key holds a lone surrogate');
const OUTSIDE_PREFIX = new ForbiddenError('these credentials may use only the keys that start with their key_prefix');

export function inDatabase(caller: Keyspace, database: number): Keyspace {
  return database === 0 ? caller : { tenant: keyspaceOf(caller.tenant, database), keyPrefix: caller.keyPrefix };
}

/** For a key, or for all keys that start with this text. */
export function accessFault({ keyPrefix }: Pick<Keyspace, 'keyPrefix'>, key: string): ForbiddenError | undefined {
  return keyPrefix === undefined || key.startsWith(keyPrefix) ? undefined : OUTSIDE_PREFIX;
}

/** What the keys that start with both have in common. Undefined if there are none. */
export function narrowerPrefix(left: string, right = ''): string | undefined {
  if (left.startsWith(right)) return left;
  return right.startsWith(left) ? right : undefined;
}

/** Counts code points, so that an emoji is one character. */
export function isTooLong(text: string, charactersMax = KEY_CHARACTERS_MAX): boolean {
  if (text.length <= charactersMax) return false;
  return text.length > 2 * charactersMax || [...text].length > charactersMax;
}

export function isBlank(text: string): boolean {
  const first = text.charCodeAt(0);
  return !(first > 0x20 && first < 0x7f) && BLANK.test(text);
}

export function keyFault(key: string): InvalidError | undefined {
  if (isBlank(key)) return BLANK_KEY;
  if (isTooLong(key)) return LONG_KEY;
  return key.isWellFormed() ? undefined : BROKEN_KEY;
}

export function listedKeyFault(keys: IdList, index: number): Error | undefined {
  if (keys.keyPrefix !== undefined) return keyFault(keys.key(index)) ?? accessFault(keys, keys.key(index));
  const start = keys.starts[index];
  const bytes = keys.ends[index] - start;
  const isPlain = bytes > 0 && bytes <= KEY_CHARACTERS_MAX && keys.source[start] > 0x20;
  return isPlain ? undefined : keyFault(keys.key(index));
}

export function tagsFault(tags: readonly string[]): InvalidError | undefined {
  if (tags.length > TAGS_MAX) return new InvalidError(`an entry may have at most ${TAGS_MAX} tags`);
  for (const tag of tags) {
    const fault = tagFault(tag);
    if (fault !== undefined) return new InvalidError(fault);
  }
  return undefined;
}

function tagFault(tag: string): string | undefined {
  if (tag === '') return 'a tag must be text that is not empty';
  if (isTooLong(tag, TAG_CHARACTERS_MAX)) return `a tag is longer than ${TAG_CHARACTERS_MAX} characters`;
  if (tag.includes(',')) return 'a tag must not hold a comma';
  // Without its native addon msgpackr drops the mark from a long text, and a purge would then miss the entry.
  if (tag.startsWith('\ufeff')) return 'a tag must not start with a byte-order mark';
  return tag.isWellFormed() ? undefined : 'a tag holds a lone surrogate';
}

export function prefixFault(prefix: string): InvalidError | undefined {
  if (prefix === '') return new InvalidError('prefix must be text that is not empty');
  if (isTooLong(prefix)) return new InvalidError(`prefix is longer than ${KEY_CHARACTERS_MAX} characters`);
  return prefix.isWellFormed() ? undefined : new InvalidError('prefix holds a lone surrogate');
}

export function check(fault: Error | undefined): void {
  if (fault) throw fault;
}
