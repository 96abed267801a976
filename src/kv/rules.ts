// What may be a key, a tag or a prefix, whichever protocol it comes by.

import { InvalidError } from '../base/errors.js';
import type { IdList } from '../base/id-list.js';

export const KEY_CHARACTERS_MAX = 1024;
const TAGS_MAX = 32;
const TAG_CHARACTERS_MAX = 128;
const BLANK = /^\p{White_Space}*$/u;

// Made once, since a batch may hold thousands of bad keys and a stack costs more than a read.
const BLANK_KEY = new InvalidError('the key is empty or blank');
const LONG_KEY = new InvalidError(`the key is longer than ${KEY_CHARACTERS_MAX} characters`);
const BROKEN_KEY = new InvalidError('the key holds a lone surrogate');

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

export function listedKeyFault(keys: IdList, index: number): InvalidError | undefined {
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

export function check(fault: InvalidError | undefined): void {
  if (fault) throw fault;
}
