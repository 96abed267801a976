import { isUtf8 } from 'node:buffer';
import { DATABASE_COUNT } from '../../base/ids.js';
import { NO_TAGS } from '../../kv/metadata.js';
import { check, inDatabase, type Keyspace, keyFault } from '../../kv/rules.js';
import type { Consistency } from '../../kv/types.js';
import { KEYS_PER_ROUND } from '../../net/admission.js';
import { badRequest } from '../../net/http/errors.js';
import { percentDecode, queryParameter } from '../../net/http/query.js';
import type { Request } from '../../net/http/route.js';
import { parseDuration } from '../../settings/duration.js';

/** The key in a path that starts with `prefix`, in any case, and may end in a slash. If it has none, that in the query. */
export function keyOf({ path, query }: Request, prefix: string): string {
  const segment = path.slice(prefix.length, path.endsWith('/') ? -1 : undefined);
  return segment === '' ? keyInQuery(query) : percentDecode(segment, 'the key');
}

export function keyInQuery(query: string): string {
  const key = decodeKey(queryParameter(query, 'key') ?? '', queryParameter(query, 'key_encoding'));
  check(keyFault(key));
  return key;
}

function decodeKey(text: string, encoding: string | undefined): string {
  if (encoding === undefined) return text;
  if (encoding !== 'base64url') throw badRequest('key_encoding must be base64url, or left out');
  const bytes = Buffer.from(text, 'base64url');
  if (isUtf8(bytes) && bytes.toString('base64url') === text.replace(/==?$/, '')) return bytes.toString();
  throw badRequest('the key is not UTF-8 in base64url');
}

/** What `Values` takes for the caller, in the database that `db` names. */
export function keyspaceIn(query: string, caller: Keyspace): Keyspace {
  return inDatabase(caller, databaseIn(query) ?? 0);
}

export function databaseIn(query: string): number | undefined {
  const text = queryParameter(query, 'db');
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number(text) < DATABASE_COUNT) return Number(text);
  throw badRequest(`db must be a whole number from 0 to ${DATABASE_COUNT - 1}`);
}

export function consistencyOf(query: string): Consistency {
  const level = queryParameter(query, 'consistency') ?? 'quorum';
  if (level === 'quorum' || level === 'one' || level === 'all') return level;
  throw badRequest('consistency must be one, quorum or all');
}

export function flagOf(query: string, name: string): boolean {
  const text = queryParameter(query, name) ?? 'false';
  if (text !== 'true' && text !== 'false') throw badRequest(`${name} must be true or false`);
  return text === 'true';
}

/** For an atomic operation, which needs a majority at least. */
export function beginAtomic({ query, ticket }: Request): Consistency {
  const consistency = consistencyOf(query);
  if (consistency === 'one') throw badRequest('an atomic operation needs a majority, so consistency cannot be one');
  ticket.addKeys(KEYS_PER_ROUND);
  return consistency;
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

/** The tags in `X-Cache-Tags`. As in any HTTP list, spaces around a comma and empty members mean nothing. */
export function tagsInHeader(header: string | undefined): readonly string[] {
  if (header === undefined) return NO_TAGS;
  // Header bytes arrive as Latin-1, so raw UTF-8 would make a tag that no purge names.
  if (/[^\t -~]/.test(header)) throw badRequest('X-Cache-Tags must be ASCII; percent-encode other characters');
  const members = header.split(',').map((member) => member.trim());
  return [...new Set(members.filter((member) => member !== '').map((member) => percentDecode(member, 'a tag')))];
}
