// Reads a hash that a caller gives as JSON, in any layout.

import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../base/bytes.js';
import { InvalidError } from '../base/errors.js';
import { FIELDS_MAX, hashOfNamed, TOO_MANY_FIELDS } from './hash.js';

const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;
const NAME_SHOWN_MAX = 60;
const NOT_AN_OBJECT = new InvalidError('a hash must be a JSON object in UTF-8');
const NO_FIELDS = new InvalidError('a hash must have a field; to empty it, delete its key');

/** Gives the stored form. Throws an `InvalidError`, which never repeats a value. */
export function hashOfJson(json: Uint8Array): Uint8Array {
  const text = isUtf8(json) ? asBuffer(json).toString() : '';
  const literals = nameLiteralsIn(text);
  const object = parseObject(text);
  const names = new Set<string>(JSON.parse(`[${literals.join()}]`));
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

/**
 * The names of a JSON object in their order, which `JSON.parse` does not keep for those that are numbers. It takes any
 * text, so that one which would take too long to parse is refused first.
 */
function nameLiteralsIn(text: string): string[] {
  const literals: string[] = [];
  let [depth, start, end, elements] = [0, 0, 0, 0];
  for (let at = 0; at < text.length; at++) {
    const character = text[at];
    if (character === '"') {
      for (start = at++; at < text.length && text[at] !== '"'; ) at += text[at] === '\\' ? 2 : 1;
      end = at + 1;
    } else if (character === '}') depth--;
    else if (character === ':' && depth === 1) literals.push(text.slice(start, end));
    else if (character === '{' || character === '[' || character === ',') {
      if (character === '{') depth++;
      elements++;
    }
    // A field in base64 is an object in the object.
    if (literals.length > FIELDS_MAX || elements > 2 * FIELDS_MAX) throw TOO_MANY_FIELDS;
  }
  return literals;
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
