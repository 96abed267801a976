import type { Consistency } from '../../kv/types.js';
import { badRequest } from '../../net/http/errors.js';
import { percentDecode, queryParameter } from '../../net/http/query.js';
import { parseDuration } from '../../settings/duration.js';

export const KEY_CHARACTERS_MAX = 1024;
const TAGS_MAX = 32;
const TAG_CHARACTERS_MAX = 128;
const BLANK = /^\p{White_Space}*$/u;

/** Counts code points, so that an emoji is one character. */
export function isTooLong(text: string): boolean {
  if (text.length <= KEY_CHARACTERS_MAX) return false;
  return text.length > 2 * KEY_CHARACTERS_MAX || [...text].length > KEY_CHARACTERS_MAX;
}

/** Why this text cannot be a key, if it cannot. */
export function keyFault(key: string): string | undefined {
  if (BLANK.test(key)) return 'the key is empty or blank';
  if (isTooLong(key)) return `the key is longer than ${KEY_CHARACTERS_MAX} characters`;
  return key.isWellFormed() ? undefined : 'the key holds a lone surrogate';
}

/** The key in a path that starts with `prefix`, in any case, and may end in a slash. */
export function keyInPath(path: string, prefix: string): string {
  return checkKey(percentDecode(path.slice(prefix.length, path.endsWith('/') ? -1 : undefined), 'the key'));
}

export function keyInQuery(query: string): string {
  return checkKey(queryParameter(query, 'key') ?? '');
}

function checkKey(key: string): string {
  const fault = keyFault(key);
  if (fault !== undefined) throw badRequest(fault);
  return key;
}

export function consistencyOf(query: string): Consistency {
  const level = queryParameter(query, 'consistency') ?? 'quorum';
  if (level === 'quorum' || level === 'one' || level === 'all') return level;
  throw badRequest('consistency must be one, quorum or all');
}

/** For an atomic operation, which a majority always decides. */
export function requireMajority(query: string): void {
  if (consistencyOf(query) === 'one')
    throw badRequest('an atomic operation needs a majority, so consistency cannot be one');
}

/** Whole milliseconds; 0 for no expiry. */
export function ttlMsOf(query: string): number {
  return durationMsOf(query, 'ttl') ?? 0;
}

export function durationMsOf(query: string, name: string): number | undefined {
  const text = queryParameter(query, name);
  if (text === undefined) return undefined;
  const ms = parseDuration(text);
  if (ms === undefined)
    throw badRequest(`${name} must be a duration such as 500ms, 30s or 2h30m, of at most 292 years`);
  if (ms < 0) throw badRequest(`${name} must not be negative`);
  // Rounding down would turn the shortest lives into endless ones.
  return Math.ceil(ms);
}

export function integerOf(query: string, name: string, least: number): number | undefined {
  const text = queryParameter(query, name);
  if (text === undefined) return undefined;
  if (!/^\d+$/.test(text) || Number(text) < least)
    throw badRequest(`${name} must be a whole number of at least ${least}`);
  return Number(text);
}

/** Why this cannot be a tag, if it cannot. */
export function tagFault(tag: unknown): string | undefined {
  if (typeof tag !== 'string' || tag === '') return 'a tag must be text that is not empty';
  if (tag.length > 2 * TAG_CHARACTERS_MAX || [...tag].length > TAG_CHARACTERS_MAX)
    return `a tag is longer than ${TAG_CHARACTERS_MAX} characters`;
  if (tag.includes(',')) return 'a tag must not hold a comma';
  // Without its native addon msgpackr drops the mark from a long text, and a purge would then miss the entry.
  if (tag.startsWith('\ufeff')) return 'a tag must not start with a byte-order mark';
  return tag.isWellFormed() ? undefined : 'a tag holds a lone surrogate';
}

/** Checks a list of tags, such as a batch item's, and drops repeats. Undefined for none. Throws a 400. */
export function tagsOf(tags: readonly string[]): string[] | undefined {
  if (tags.length > TAGS_MAX) throw badRequest(`an entry may have at most ${TAGS_MAX} tags`);
  for (const tag of tags) {
    const fault = tagFault(tag);
    if (fault !== undefined) throw badRequest(fault);
  }
  return tags.length === 0 ? undefined : [...new Set(tags)];
}

/** The tags in `X-Cache-Tags`. As in any HTTP list, spaces around a comma and empty members mean nothing. */
export function tagsInHeader(header: string | undefined): string[] | undefined {
  if (header === undefined) return undefined;
  // Header bytes arrive as Latin-1, so raw UTF-8 would make a tag that no purge names.
  if (/[^\t -~]/.test(header)) throw badRequest('X-Cache-Tags must be ASCII; percent-encode other characters');
  const members = header.split(',').map((member) => member.trim());
  return tagsOf(members.filter((member) => member !== '').map((member) => percentDecode(member, 'a tag')));
}
