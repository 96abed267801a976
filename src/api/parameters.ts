import { parseDuration } from '../http/duration.js';
import { badRequest } from '../http/errors.js';
import { percentDecode, queryParameter } from '../http/query.js';
import type { Consistency } from '../replication/types.js';

export const KEY_CHARACTERS_MAX = 1024;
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
  const key = percentDecode(path.slice(prefix.length, path.endsWith('/') ? -1 : undefined), 'the key');
  const fault = keyFault(key);
  if (fault !== undefined) throw badRequest(fault);
  return key;
}

export function consistencyOf(query: string): Consistency {
  const level = queryParameter(query, 'consistency') ?? 'quorum';
  if (level === 'quorum' || level === 'one' || level === 'all') return level;
  throw badRequest('consistency must be one, quorum or all');
}

/** Whole milliseconds; 0 for no expiry. */
export function ttlMsOf(query: string): number {
  const text = queryParameter(query, 'ttl');
  if (text === undefined) return 0;
  const ttlMs = parseDuration(text);
  if (ttlMs === undefined) throw badRequest('ttl must be a duration such as 500ms, 30s or 2h30m, of at most 292 years');
  if (ttlMs < 0) throw badRequest('ttl must not be negative');
  // Rounding down would turn the shortest lives into endless ones.
  return Math.ceil(ttlMs);
}

export function integerOf(query: string, name: string, least: number): number | undefined {
  const text = queryParameter(query, name);
  if (text === undefined) return undefined;
  if (!/^\d+$/.test(text) || Number(text) < least)
    throw badRequest(`${name} must be a whole number of at least ${least}`);
  return Number(text);
}
