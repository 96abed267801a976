import type { ConnectionOptions } from 'node:tls';
import { badRequest } from './errors.js';

/** A longer timer would fire at once. */
export const TIMER_MS_MAX = 2 ** 31 - 1;
/** The longest that a node takes, about 292 years. */
const TTL_MS_MAX = 9_223_372_036_854;
const KEY_CHARACTERS_MAX = 1024;
const BLANK = /^\p{White_Space}*$/u;

export interface NearOptions {
  /** Memory for the copies, in this process. */
  maxBytes: number;
}

export interface ClientOptions {
  /** The client listeners of any of the nodes. `http://127.0.0.1:8080` unless given. */
  urls?: string | readonly string[] | undefined;
  /** A function is asked before the first request, and again when a node refuses what it gave. */
  token?: string | (() => string | Promise<string>) | undefined;
  /** Milliseconds for a whole call, retries included. 10,000 unless given. */
  timeout?: number | undefined;
  /** Milliseconds of silence after which a node counts as hung. 3,000 unless given, or a third of `timeout` if less. */
  attemptTimeout?: number | undefined;
  /** When the cache fails, reads are misses and loaders run. Changes still reject, at once if no node works. */
  failOpen?: boolean | undefined;
  /** Answers repeated reads from this process's memory. They are never stale. */
  near?: NearOptions | undefined;
  /** For `https` URLs. */
  tls?: Pick<ConnectionOptions, 'ca' | 'cert' | 'key' | 'pfx' | 'passphrase' | 'servername' | 'rejectUnauthorized'>;
}

export interface CallOptions {
  /** Milliseconds, in place of the client's. */
  timeout?: number | undefined;
  /** The call rejects with the signal's reason. A change that was already sent may still take effect. */
  signal?: AbortSignal | undefined;
}

export interface WriteOptions extends CallOptions {
  /** Milliseconds to live. No expiry if left out, 0 or `Infinity`. */
  ttl?: number | undefined;
  /** For `purge`. */
  tags?: readonly string[] | undefined;
}

export function checkKey(key: string): void {
  if (typeof key !== 'string') throw badRequest(`a key must be a string, not ${typeof key}`);
  const first = key.charCodeAt(0);
  // Most keys begin with visible ASCII, and are spared the slow test.
  if (!(first > 0x20 && first < 0x7f) && BLANK.test(key)) throw badRequest('the key is empty or blank');
  if (key.length > KEY_CHARACTERS_MAX && [...key].length > KEY_CHARACTERS_MAX) {
    throw badRequest(`the key is longer than ${KEY_CHARACTERS_MAX} characters`);
  }
  if (!key.isWellFormed()) throw badRequest('the key holds a lone surrogate');
}

/** Rounds up, because rounding down would turn the shortest lives into endless ones. */
export function wholeMs(name: string, ms: number): number {
  if (typeof ms === 'number' && ms >= 0 && ms <= Number.MAX_SAFE_INTEGER) return Math.ceil(ms);
  throw badRequest(`${name} must be a number of milliseconds, 0 or more`);
}

/** 0 for no expiry, which is also what a life longer than any node's comes to. */
export function lifeMs(ttl: number | undefined): number {
  return ttl === undefined || (typeof ttl === 'number' && ttl > TTL_MS_MAX) ? 0 : wholeMs('ttl', ttl);
}

export function timerMs(name: string, ms: number): number {
  if (typeof ms === 'number' && ms > 0) return Math.min(Math.ceil(ms), TIMER_MS_MAX);
  throw badRequest(`${name} must be a number of milliseconds above 0`);
}

export function checkText(name: string, text: string): string {
  if (typeof text === 'string' && text !== '' && text.isWellFormed()) return text;
  throw badRequest(`${name} must be well-formed text, and not empty`);
}

export function tagsIn({ tags }: WriteOptions): string[] | undefined {
  if (tags === undefined) return undefined;
  if (!Array.isArray(tags)) throw badRequest('tags must be an array');
  return tags.length === 0 ? undefined : Array.from(tags, (tag) => checkText('a tag', tag));
}
