import { decodeMetadata, hasTags } from '../metadata.js';
import { compilePattern, type KeyMatcher, PatternError, prefixOfPattern } from './glob.js';

/** Which keys a listing gives. All parts that are given must hold. */
export interface KeyFilter {
  /** See `compilePattern`. */
  pattern: string;
  /** Keys that begin with the pattern's very text match it too, and it need not be a well-formed glob. */
  isAlsoText?: boolean | undefined;
  /** Plain text. */
  prefix?: string | undefined;
  tag?: string | undefined;
}

/** For all but the tag. Throws a `PatternError`. */
export function compileFilter({ pattern, isAlsoText, prefix }: KeyFilter): KeyMatcher {
  const matches = isAlsoText ? compileTextOrGlob(pattern) : compilePattern(pattern);
  return prefix ? (key) => key.startsWith(prefix) && matches(key) : matches;
}

function compileTextOrGlob(pattern: string): KeyMatcher {
  try {
    const matches = compilePattern(pattern);
    return (key) => key.startsWith(pattern) || matches(key);
  } catch (error) {
    if (!(error instanceof PatternError)) throw error;
    return (key) => key.startsWith(pattern);
  }
}

/** What every key that matches begins with. */
export function prefixOfFilter({ pattern, prefix }: KeyFilter): string {
  const start = prefixOfPattern(pattern);
  return prefix && prefix.length > start.length ? prefix : start;
}

/** A pattern that matches at least the filter's keys. */
export function patternAround(filter: KeyFilter): string {
  return filter.isAlsoText || filter.pattern === '' ? prefixOfPattern(prefixOfFilter(filter)) : filter.pattern;
}

/** True if no tag is asked for. */
export function hasTag(meta: Uint8Array | undefined, tag: string | undefined): boolean {
  return !tag || (hasTags(meta) && decodeMetadata(meta).tags.includes(tag));
}
