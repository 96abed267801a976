// A field of the wrong type fails the whole request, and a bad value only its item. `null` counts as left out.
import { parseJson } from '../http/body.js';
import { DURATION_MS_MAX } from '../http/duration.js';
import { badRequest, HttpError } from '../http/errors.js';
import { keyFault } from './parameters.js';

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
}

export function parseKeys(body: Uint8Array): BatchItem[] {
  return listIn(body, 'keys').map((element, index) => {
    const key = element ?? '';
    if (typeof key !== 'string') throw badRequest(`keys[${index}] must be a string`);
    return { key, fault: keyFault(key) };
  });
}

export function parsePuts(body: Uint8Array): PutItem[] {
  return listIn(body, 'items').map((element, index) => {
    const item = element ?? {};
    if (!isObject(item)) throw badRequest(`items[${index}] must be an object`);
    const key = textField(item, 'key', index);
    const base64 = textField(item, 'value_encoding', index) === 'base64';
    // Tools such as base64(1) wrap their lines.
    const text = base64 ? textField(item, 'value', index).replace(/[\r\n]/g, '') : textField(item, 'value', index);
    const ttlMs = item.ttl_ms ?? 0;
    if (typeof ttlMs !== 'number' || !Number.isInteger(ttlMs))
      throw badRequest(`items[${index}].ttl_ms must be an integer`);
    const fault = keyFault(key) ?? valueFault(text, base64) ?? ttlFault(ttlMs);
    return { key, fault, value: Buffer.from(text, base64 ? 'base64' : 'utf8'), ttlMs };
  });
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function listIn(body: Uint8Array, name: string): unknown[] {
  const request = parseJson(body) ?? {};
  if (!isObject(request)) throw badRequest('the body must be a JSON object');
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
