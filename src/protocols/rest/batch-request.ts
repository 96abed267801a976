// A field of the wrong type fails the whole request, and a bad value only its item. `null` counts as left out.

import { asBuffer } from '../../base/bytes.js';
import { InvalidError, TooLargeError } from '../../base/errors.js';
import type { IdList } from '../../base/id-list.js';
import { NO_TAGS } from '../../kv/metadata.js';
import type { Keyspace } from '../../kv/rules.js';
import { type KeyWrite, keysOf } from '../../kv/service.js';
import { SMALL_BYTES_MAX } from '../../net/admission.js';
import { badRequest, HttpError } from '../../net/http/errors.js';
import { parseJson } from '../../net/http/json.js';
import type { Request } from '../../net/http/route.js';
import { parseMsgpack, sendsMsgpack } from './batch-msgpack.js';
import { setType } from './entry-type.js';
import { keyspaceIn } from './parameters.js';
import { ttlMsIn, ttlMsOf } from './ttl.js';

const BATCH_ITEMS_MAX = 10_000;
const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;

const [OPENING, BRACKET, ENDING] = ['{"keys":', '[', ']}'].map((text) => Buffer.from(text));
const [SPACE, QUOTE, COMMA, BACKSLASH] = Buffer.from(' ",\\');
const IS_PLAIN = Uint8Array.from({ length: 256 }, (_, byte) =>
  Number(byte >= SPACE && byte < 0x7f && byte !== QUOTE && byte !== BACKSLASH),
);

const LONE_SURROGATE = new InvalidError('the value holds a lone surrogate; send bytes as base64');
const NOT_BASE64 = new InvalidError('the value is not standard, padded base64');

export interface BatchWrite extends KeyWrite {
  /** Why the item cannot be read as a write, if it cannot. */
  fault: InvalidError | TooLargeError | undefined;
}

/** The keys of a read. Those of a compact JSON body stay where they are. */
export function parseKeyList(request: Request, caller: Keyspace): IdList {
  const keyspace = keyspaceIn(request.query, caller);
  const body = asBuffer(request.body);
  let keys = keysOf(keyspace, body);
  // Keys may point only into a small body. A large one is freed while the reply may still wait for memory.
  if (body.length <= SMALL_BYTES_MAX && !sendsMsgpack(request.headers) && scanKeys(body, keys)) return keys;
  keys = keysOf(keyspace);
  for (const key of parseKeys(request)) keys.addText(key);
  return keys;
}

/** Takes `{"keys":["…",…]}` with no escapes and only printable ASCII in its keys. False for anything else, right or wrong. */
function scanKeys(body: Buffer, keys: IdList): boolean {
  let at = 0;
  const skip = (text: Buffer): boolean => {
    while (body[at] === SPACE) at++;
    for (const byte of text) if (body[at++] !== byte) return false;
    return true;
  };
  if (!skip(OPENING) || !skip(BRACKET)) return false;
  do {
    if (body[at] === SPACE) at++;
    if (body[at++] !== QUOTE || keys.length === BATCH_ITEMS_MAX) return false;
    const start = at;
    let end = at;
    while (end < body.length && IS_PLAIN[body[end]] === 1) end++;
    if (body[end] !== QUOTE) return false;
    keys.addBytes(start, end);
    at = end + 1;
  } while (body[at++] === COMMA);
  at--;
  return skip(ENDING) && at === body.length;
}

export function parseKeys(request: Request): string[] {
  const keys = listIn(fieldsIn(request), 'keys');
  for (let index = 0; index < keys.length; index++) {
    keys[index] ??= '';
    if (typeof keys[index] !== 'string') throw badRequest(`keys[${index}] must be a string`);
  }
  return keys as string[];
}

export function parsePuts(request: Request, valueBytesMax: number): BatchWrite[] {
  const fields = fieldsIn(request);
  const usualTtlMs = ttlMsIn(fields, undefined) ?? ttlMsOf(request) ?? 0;
  if (usualTtlMs instanceof InvalidError) throw usualTtlMs;
  return listIn(fields, 'items').map((element, index) => {
    const item = element ?? {};
    if (!isObject(item)) throw badRequest(`items[${index}] must be an object`);
    const key = textIn(item.key, 'key', index);
    const write: BatchWrite = { key, value: null, ttlMs: 0, tags: NO_TAGS, fault: undefined };
    readValue(item, index, write);
    const ttlMs = ttlMsIn(item, index) ?? usualTtlMs;
    if (typeof ttlMs === 'number') write.ttlMs = ttlMs;
    else write.fault ??= ttlMs;
    write.tags = tagsIn(item.tags, index);
    if (item.type !== undefined) readType(textIn(item.type, 'type', index), write, valueBytesMax);
    return write;
  });
}

function readValue(item: Record<string, unknown>, index: number, write: BatchWrite): void {
  if (item.value instanceof Uint8Array) write.value = item.value;
  else if (textIn(item.value_encoding, 'value_encoding', index) === 'base64') {
    // Tools such as base64(1) wrap their lines.
    const text = textIn(item.value, 'value', index).replace(/[\r\n]/g, '');
    write.value = Buffer.from(text, 'base64');
    if (text.length % 4 !== 0 || !BASE64.test(text)) write.fault = NOT_BASE64;
  } else {
    const text = textIn(item.value, 'value', index);
    write.value = Buffer.from(text);
    if (!text.isWellFormed()) write.fault = LONE_SURROGATE;
  }
}

function readType(type: string, write: BatchWrite, valueBytesMax: number): void {
  try {
    if (!write.fault) setType(write, type, valueBytesMax);
  } catch (error) {
    if (!(error instanceof InvalidError || error instanceof TooLargeError)) throw error;
    write.fault = error;
  }
}

function tagsIn(tags: unknown, index: number): readonly string[] {
  if (tags === undefined || tags === null) return NO_TAGS;
  if (!Array.isArray(tags) || tags.some((tag) => typeof tag !== 'string')) {
    throw badRequest(`items[${index}].tags must be an array of strings`);
  }
  return [...new Set(tags)];
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !ArrayBuffer.isView(value);
}

function fieldsIn({ headers, body }: Request): Record<string, unknown> {
  const packed = sendsMsgpack(headers);
  const request = (packed ? parseMsgpack(body) : parseJson(body)) ?? {};
  if (!isObject(request)) throw badRequest(`the body must be a ${packed ? 'MessagePack map' : 'JSON object'}`);
  return request;
}

function listIn(fields: Record<string, unknown>, name: string): unknown[] {
  const list = fields[name] ?? [];
  if (!Array.isArray(list)) throw badRequest(`${name} must be an array`);
  if (list.length > BATCH_ITEMS_MAX) {
    throw new HttpError(413, 'BAD_REQUEST', `a batch takes at most ${BATCH_ITEMS_MAX} ${name}, not ${list.length}`);
  }
  return list;
}

function textIn(field: unknown, name: string, index: number): string {
  const text = field ?? '';
  if (typeof text !== 'string') throw badRequest(`items[${index}].${name} must be a string`);
  return text;
}
