// One entry as one line of JSON. docs/operate/cli.md describes it, and test/fixtures/export-1 must always import.

import { isUtf8 } from 'node:buffer';
import { InvalidError } from '../../base/errors.js';
import { DATABASE_COUNT } from '../../base/ids.js';
import { check, keyFault, tagsFault } from '../../kv/rules.js';
import { DURATION_MS_MAX } from '../../settings/duration.js';
import { escapeUnit } from '../output.js';

const FIELDS = ['key', 'value', 'value_encoding', 'type', 'db', 'tags', 'expires_at', 'ttl_ms'];
/** The rest of what `shoal get --json` and a batch read give. */
const ENVELOPE_FIELDS = ['version', 'origin', 'last_updated', 'owners', 'node', 'found'];
/** Unknown fields are ignored, but not these: the entry would silently lose its TTL, tags, encoding or database. */
const MISSPELT = /ttl|expir|^exp?$|^p?exat$|^px$|deadline|max.?age|^\s*tags?\s*$|encod|base64|^database$/i;
const CONTROL = /[^\P{Cc}\t\r\n]/u;
/** JSON leaves these as they are, but terminals obey some, and some readers end a line at others. */
const UNESCAPED = /[\x7f-\x9f\u2028\u2029]/g;
const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;
const TIME = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d+)?) ?(Z|[+-]\d\d(?::?\d\d)?)$/i;

export interface Entry {
  key: string;
  value: Buffer;
  /** Left out for a string. */
  type?: 'hash' | undefined;
  /** Left out for database 0. */
  db?: number | undefined;
  tags: readonly string[];
  /** Since the epoch, on this machine's clock; Infinity for never. */
  expiresAtMs: number;
}

export function formatEntry({ key, value, type, db, tags, expiresAtMs }: Entry): string {
  const text = isUtf8(value) ? value.toString() : undefined;
  const isText = text !== undefined && !CONTROL.test(text);
  const json = JSON.stringify({
    db,
    key,
    type,
    value: isText ? text : value.toString('base64'),
    value_encoding: isText ? undefined : 'base64',
    tags: tags.length > 0 ? tags : undefined,
    expires_at: expiresAtMs === Infinity ? undefined : new Date(expiresAtMs).toISOString(),
  });
  return `${json.replace(UNESCAPED, escapeUnit)}\n`;
}

/** Throws an `InvalidError`, which never repeats the value. `null` counts as left out. */
export function parseEntry(line: string, nowMs: number, onUnknownField: (name: string) => void): Entry {
  const record = parseObject(line);
  for (const name of Object.keys(record)) {
    if (FIELDS.includes(name) || ENVELOPE_FIELDS.includes(name)) continue;
    if (MISSPELT.test(name) || FIELDS.includes(name.trim().toLowerCase())) {
      throw new InvalidError(`${shown(name)} is not a field; the fields are ${FIELDS.join(', ')}`);
    }
    onUnknownField(name);
  }
  const { key } = record;
  if (typeof key !== 'string') throw new InvalidError(key == null ? 'key is missing' : 'key must be a string');
  check(keyFault(key));
  return {
    key,
    value: valueIn(record),
    type: typeIn(record.type ?? 'string'),
    db: databaseIn(record.db ?? 0),
    tags: tagsIn(record.tags ?? []),
    expiresAtMs: deadlineIn(record, nowMs),
  };
}

function parseObject(line: string): Record<string, unknown> {
  let record: unknown;
  try {
    record = JSON.parse(line);
  } catch (error) {
    if (/^\s*(#|\/\/|```)/.test(line)) throw new InvalidError('JSON Lines has no comments or code fences; remove it');
    if (/,\s*\}\s*$|\}\s*,\s*$/.test(line)) throw new InvalidError('it is not valid JSON; remove its last comma');
    // The parser's own message quotes the text, which may be a secret.
    const at = Number(/at position (\d+)/.exec((error as Error).message)?.[1] ?? Number.NaN);
    const isCut = at >= line.trimEnd().length || (error as Error).message.startsWith('Unexpected end');
    if (isCut) throw new InvalidError('the JSON ends too early; a record must be whole on one line');
    throw new InvalidError(`it is not valid JSON${Number.isNaN(at) ? '' : ` at column ${at + 1}`}`);
  }
  if (typeof record === 'object' && record !== null && !Array.isArray(record)) return record as Record<string, unknown>;
  throw new InvalidError('a record must be a JSON object');
}

function valueIn({ value, value_encoding: encoding, found }: Record<string, unknown>): Buffer {
  // A batch read leaves an empty value out.
  const text = value ?? (found === true ? '' : undefined);
  if (text === undefined) throw new InvalidError('value is missing; an empty one is ""');
  if (typeof text !== 'string') throw new InvalidError("value must be a string; jq -c '.value |= tojson' makes it one");
  if (encoding == null) {
    if (!text.isWellFormed()) throw new InvalidError('value holds a lone surrogate; give bytes as base64');
    return Buffer.from(text);
  }
  if (encoding !== 'base64')
    throw new InvalidError(`value_encoding must be "base64" or left out, not ${shown(encoding)}`);
  // Tools such as base64(1) wrap their lines.
  const digits = text.replace(/[\r\n]/g, '');
  if (digits.length % 4 !== 0 || !BASE64.test(digits)) throw new InvalidError('value is not standard, padded base64');
  return Buffer.from(digits, 'base64');
}

function typeIn(type: unknown): Entry['type'] {
  if (type === 'string') return undefined;
  if (type === 'hash') return type;
  throw new InvalidError(`type must be "string" or "hash", not ${shown(type)}`);
}

function databaseIn(db: unknown): Entry['db'] {
  if (typeof db === 'number' && Number.isInteger(db) && db >= 0 && db < DATABASE_COUNT) return db || undefined;
  throw new InvalidError(`db must be a whole number from 0 to ${DATABASE_COUNT - 1}, not ${shown(db)}`);
}

function tagsIn(tags: unknown): string[] {
  if (!Array.isArray(tags) || tags.some((tag) => typeof tag !== 'string')) {
    throw new InvalidError('tags must be an array of strings');
  }
  const distinct = [...new Set<string>(tags)];
  check(tagsFault(distinct));
  return distinct;
}

/** `expires_at` wins. `shoal get --json` prints both, and its `ttl_ms` was true only at that moment. */
function deadlineIn({ expires_at: time, ttl_ms: given }: Record<string, unknown>, nowMs: number): number {
  const ttlMs = given ?? 0;
  if (typeof ttlMs !== 'number' || !Number.isInteger(ttlMs) || ttlMs < 0 || ttlMs > DURATION_MS_MAX) {
    throw new InvalidError(`ttl_ms must be a whole number from 0 to ${DURATION_MS_MAX}, not ${shown(ttlMs)}`);
  }
  if (time == null) return ttlMs === 0 ? Infinity : nowMs + ttlMs;
  const atMs = typeof time === 'string' ? parseTime(time) : Number.NaN;
  if (Number.isNaN(atMs)) {
    throw new InvalidError(
      `expires_at must be a time with its zone, such as "2030-01-31T12:00:00Z", not ${shown(time)}`,
    );
  }
  if (atMs - nowMs > DURATION_MS_MAX)
    throw new InvalidError('expires_at is over 292 years away; leave it out for never');
  return atMs;
}

/** RFC 3339, and the zones that SQL and strftime write. `Date.parse` alone would guess at a zone or an order. */
function parseTime(text: string): number {
  const match = TIME.exec(text.trim());
  if (!match) return Number.NaN;
  const [, day, clock, zone] = match;
  // It would also take 30 February for a day in March.
  if (new Date(`${day}T00:00:00Z`).getUTCDate() !== Number(day.slice(-2))) return Number.NaN;
  return Date.parse(`${day}T${clock}${zone.length === 3 ? `${zone}:00` : zone.toUpperCase()}`);
}

export function shown(value: unknown): string {
  const text = typeof value === 'object' ? 'an object or an array' : JSON.stringify(value);
  return text.length > 60 ? `${text.slice(0, 60)}…` : text;
}
