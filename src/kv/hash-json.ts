// Reads a hash that a caller gives as JSON, in any layout.

import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../base/bytes.js';
import { InvalidError } from '../base/errors.js';
import { hashOfNamed } from './hash.js';

const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;
const NAME_SHOWN_MAX = 60;
const NOT_AN_OBJECT = new InvalidError('a hash must be a JSON object in UTF-8');
const NO_FIELDS = new InvalidError('a hash must have a field; to empty it, delete its key');

/** Gives the stored form. Throws an `InvalidError`, which never repeats a value. */
export function hashOfJson(json: Uint8Array): Uint8Array {
  const text = isUtf8(json) ? asBuffer(json).toString() : '';
  const object = parseObject(text);
  const names = namesIn(text);
  if (names.size === 0) throw NO_FIELDS;
  return hashOfNamed(names, (name) => contentOf(name, object[name]));
}

function parseObject(text: string): Record<string, unknown> {
  if (!text.trimStart().startsWith('{')) throw NOT_AN_OBJECT;
  try {
    return JSON.parse(text);
  } catch {
    throw NOT_AN_OBJECT;
  }
}

/** The names of a valid JSON object in their order, which `JSON.parse` does not keep for those that are numbers. */
function namesIn(text: string): Set<string> {
  const names = new Set<string>();
  let [depth, start, end] = [0, 0, 0];
  for (let at = 0; at < text.length; at++) {
    const character = text[at];
    if (character === '"') {
      for (start = at++; text[at] !== '"'; ) at += text[at] === '\\' ? 2 : 1;
      end = at + 1;
    } else if (character === '{') depth++;
    else if (character === '}') depth--;
    else if (character === ':' && depth === 1) names.add(JSON.parse(text.slice(start, end)));
  }
  return names;
}

function contentOf(name: string, value: unknown): Uint8Array | string {
  const fault = (reason: string): InvalidError =>
    new InvalidError(`the field ${JSON.stringify(name.slice(0, NAME_SHOWN_MAX))} ${reason}`);
  if (!name.isWellFormed()) throw fault('has a lone surrogate in its name');
  if (typeof value === 'string') {
    if (value.isWellFormed()) return value;
    throw fault('holds a lone surrogate; give bytes as {"base64":"…"}');
  }
  const { base64, ...rest } = typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : {};
  if (typeof base64 !== 'string' || Object.keys(rest).length > 0) throw fault('must be a string, or {"base64":"…"}');
  if (base64.length % 4 !== 0 || !BASE64.test(base64)) throw fault('is not standard, padded base64');
  return Buffer.from(base64, 'base64');
}
