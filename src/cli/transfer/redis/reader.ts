// Reads the keys of the selected database, a page of SCAN at a time. Sizes come before values, so that only about
// `GROUP_BYTES_MAX` of them, or one larger value, is in memory.

import { FIELDS_MAX, withFields } from '../../../kv/hash.js';
import { DURATION_MS_MAX } from '../../../settings/duration.js';
import { VALUE_BYTES_MAX } from '../../../settings/groups/memory.js';
import { accepted, type RedisCommand, type RedisConnection, Refusal } from './connection.js';

const PAGE_KEYS = 1000;
const PAGE_FIELDS = 128;
const GROUP_BYTES_MAX = 4 * 1024 * 1024;
/** For a hash on a server that refuses MEMORY USAGE. */
const HASH_BYTES_GUESS = 256 * 1024;
/** What a field takes in a stored hash besides its name and value. */
const FIELD_BYTES = 7;

export type Reading = { key: Buffer } & (
  | { found: 'string' | 'hash'; value: Buffer; expiresAtMs: number }
  | { found: 'other type'; type: string }
  | { found: 'nothing' | 'too large' }
);

interface Wanted {
  key: Buffer;
  type: 'string' | 'hash';
}

type Page = [cursor: Buffer, items: Buffer[]];

const isEnd = (cursor: Buffer | string): boolean => String(cursor) === '0';
/** The key was deleted, and made anew with another type, after it was seen. */
const hasChanged = (reply: unknown): boolean => reply instanceof Refusal && reply.code === 'WRONGTYPE';

export async function* readDatabase(connection: RedisConnection): AsyncGenerator<Reading[]> {
  let cursor: Buffer | string = '0';
  do {
    const page: Page = await connection.call<Page>('SCAN', cursor, 'COUNT', PAGE_KEYS);
    cursor = page[0];
    yield* readKeys(connection, page[1]);
  } while (!isEnd(cursor));
}

async function* readKeys(connection: RedisConnection, keys: Buffer[]): AsyncGenerator<Reading[]> {
  const types = await connection.pipeline(keys.map((key) => ['TYPE', key]));
  const wanted: Wanted[] = [];
  const unread: Reading[] = [];
  for (const [index, key] of keys.entries()) {
    const type = String(accepted(types[index]));
    if (type === 'string' || type === 'hash') wanted.push({ key, type });
    else unread.push(type === 'none' ? { key, found: 'nothing' } : { key, found: 'other type', type });
  }
  const sizes = await connection.pipeline(
    wanted.map(({ key, type }) => (type === 'string' ? ['STRLEN', key] : ['MEMORY', 'USAGE', key])),
  );
  let group: Wanted[] = [];
  let groupBytes = 0;
  for (const [index, one] of wanted.entries()) {
    const bytes = sizes[index] instanceof Refusal ? HASH_BYTES_GUESS : Number(sizes[index]);
    if (one.type === 'string' && bytes > VALUE_BYTES_MAX) {
      unread.push({ key: one.key, found: 'too large' });
      continue;
    }
    if (group.length > 0 && groupBytes + bytes > GROUP_BYTES_MAX) {
      yield* readValues(connection, group);
      [group, groupBytes] = [[], 0];
    }
    group.push(one);
    groupBytes += bytes;
  }
  yield* readValues(connection, group);
  yield unread;
}

async function* readValues(connection: RedisConnection, group: Wanted[]): AsyncGenerator<Reading[]> {
  // Time left counts from before the request, so that no deadline moves later.
  const askedAtMs = Date.now();
  const replies = await connection.pipeline(
    group.flatMap(({ key, type }) =>
      type === 'string'
        ? [
            ['GET', key],
            ['PTTL', key],
          ]
        : hashPage(key, '0'),
    ),
  );
  const readings: Reading[] = [];
  for (const [index, { key, type }] of group.entries()) {
    const [reply, ttl] = [replies[2 * index], replies[2 * index + 1]];
    if (hasChanged(reply) || reply === null) readings.push({ key, found: 'nothing' });
    else if (type === 'string') readings.push(readingOf(key, type, accepted(reply), accepted(ttl), askedAtMs));
    else if (isEnd(accepted<Page>(reply)[0])) readings.push(hashOf(key, (reply as Page)[1], accepted(ttl), askedAtMs));
    else yield [await readLongHash(connection, key, reply as Page)];
  }
  yield readings;
}

/** The TTL comes last, so that a hash that went between two pages is not taken for whole. */
function hashPage(key: Buffer, cursor: Buffer | string): RedisCommand[] {
  return [
    ['HSCAN', key, cursor, 'COUNT', PAGE_FIELDS],
    ['PTTL', key],
  ];
}

/** By pages, since HGETALL would hold the server up, and fetch a hash of any size. */
async function readLongHash(connection: RedisConnection, key: Buffer, [cursor, pairs]: Page): Promise<Reading> {
  const bytesOf = (items: Buffer[]): number => items.reduce((sum, item) => sum + item.length + FIELD_BYTES / 2, 0);
  for (let bytes = bytesOf(pairs); bytes <= VALUE_BYTES_MAX; ) {
    const askedAtMs = Date.now();
    const [reply, ttl] = await connection.pipeline(hashPage(key, cursor));
    if (hasChanged(reply)) return { key, found: 'nothing' };
    const [next, items] = accepted<Page>(reply);
    for (const item of items) pairs.push(item);
    if (isEnd(next)) return hashOf(key, pairs, accepted(ttl), askedAtMs);
    bytes += bytesOf(items);
    cursor = next;
  }
  return { key, found: 'too large' };
}

function hashOf(key: Buffer, pairs: Buffer[], ttlMs: number, askedAtMs: number): Reading {
  if (pairs.length === 0) return { key, found: 'nothing' };
  if (pairs.length > 2 * FIELDS_MAX) return { key, found: 'too large' };
  return readingOf(key, 'hash', withFields(undefined, pairs)[0] as Buffer, ttlMs, askedAtMs);
}

/** PTTL gives -1 for no expiry, and -2 for no key. */
function readingOf(key: Buffer, found: Wanted['type'], value: Buffer, ttlMs: number, askedAtMs: number): Reading {
  if (ttlMs === -2) return { key, found: 'nothing' };
  if (value.length > VALUE_BYTES_MAX) return { key, found: 'too large' };
  return { key, found, value, expiresAtMs: ttlMs === -1 ? Infinity : askedAtMs + Math.min(ttlMs, DURATION_MS_MAX) };
}
