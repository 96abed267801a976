// A field of the wrong type fails the whole request, and a bad value only its item. `null` counts as left out.
import { parseJson } from '../../net/http/body.js';
import { badRequest, HttpError } from '../../net/http/errors.js';
import type { ParsedRequest } from '../../net/http/operation.js';
import { DURATION_MS_MAX } from '../../settings/duration.js';
import { parseMsgpack, sendsMsgpack } from './batch-msgpack.js';
import { keyFault, tagsOf } from './parameters.js';

export const BATCH_ITEMS_MAX = 10_000;
const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;

export interface BatchItem {
  key: string;
  /** Why the item cannot be carried out, if it cannot. */
  fault: string | undefined;
}

export interface PutItem extends BatchItem {
  value: Uint8Array;
  ttlMs: number;
  tags: string[] | undefined;
}

export function parseKeys(request: ParsedRequest): BatchItem[] {
  return listIn(request, 'keys').map((element, index) => {
    const key = element ?? '';
    if (typeof key !== 'string') throw badRequest(`keys[${index}] must be a string`);
    return { key, fault: keyFault(key) };
  });
}

export function parsePuts(request: ParsedRequest): PutItem[] {
  return listIn(request, 'items').map((element, index) => {
    const item = element ?? {};
    if (!isObject(item)) throw badRequest(`items[${index}] must be an object`);
    const key = textField(item, 'key', index);
    const value = valueIn(item, index);
    const ttlMs = item.ttl_ms ?? 0;
    if (typeof ttlMs !== 'number' || !Number.isInteger(ttlMs))
      throw badRequest(`items[${index}].ttl_ms must be an integer`);
    const tags = tagsIn(item, index);
    const fault = keyFault(key) ?? value.fault ?? ttlFault(ttlMs) ?? tags.fault;
    return { key, fault, value: value.bytes, ttlMs, tags: tags.list };
  });
}

function valueIn(item: Record<string, unknown>, index: number): { bytes: Uint8Array; fault?: string | undefined } {
  if (item.value instanceof Uint8Array) return { bytes: item.value };
  const base64 = textField(item, 'value_encoding', index) === 'base64';
  // Tools such as base64(1) wrap their lines.
  const text = base64 ? textField(item, 'value', index).replace(/[\r\n]/g, '') : textField(item, 'value', index);
  return { bytes: Buffer.from(text, base64 ? 'base64' : 'utf8'), fault: valueFault(text, base64) };
}

function tagsIn({ tags }: Record<string, unknown>, index: number): { list?: string[] | undefined; fault?: string } {
  if (tags === undefined || tags === null) return {};
  if (!Array.isArray(tags) || tags.some((tag) => typeof tag !== 'string')) {
    throw badRequest(`items[${index}].tags must be an array of strings`);
  }
  try {
    return { list: tagsOf(tags) };
  } catch (error) {
    return { fault: (error as HttpError).message };
  }
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !ArrayBuffer.isView(value);
}

function listIn({ headers, body }: ParsedRequest, name: string): unknown[] {
  const packed = sendsMsgpack(headers);
  const request = (packed ? parseMsgpack(body) : parseJson(body)) ?? {};
  if (!isObject(request)) throw badRequest(`the body must be a ${packed ? 'MessagePack map' : 'JSON object'}`);
  const list = request[name] ?? [];
  if (!Array.isArray(list)) throw badRequest(`${name} must be an array`);
  if (list.length > BATCH_ITEMS_MAX) {
    throw new HttpError(413, 'BAD_REQUEST', `a batch takes at most ${BATCH_ITEMS_MAX} ${name}, not ${list.length}`);
  }
  return list;
}

function textField(item: Record<string, unknown>, name: string, index: number): string {
  const text = item[name] ?? '';
  if (typeof text !== 'string') throw badRequest(`items[${index}].${name} must be a string`);
  return text;
}

function valueFault(text: string, base64: boolean): string | undefined {
  if (!base64) return text.isWellFormed() ? undefined : 'the value holds a lone surrogate; send bytes as base64';
  return text.length % 4 === 0 && BASE64.test(text) ? undefined : 'the value is not standard, padded base64';
}

function ttlFault(ttlMs: number): string | undefined {
  if (ttlMs < 0) return 'ttl_ms must not be negative';
  return ttlMs > DURATION_MS_MAX ? `ttl_ms must be at most ${DURATION_MS_MAX}` : undefined;
}
