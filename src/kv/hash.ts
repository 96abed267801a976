// A hash is one entry whose value is a JSON object, so that whatever shows a value shows a hash. It has one spelling,
// with a field to a line, and JSON allows no line break in a string: so a field is found and replaced without a parse.
//
//   {
//   "name":"Ada",
//   "photo":{"base64":"/9j/4A=="}
//   }
//
// No function here changes its input.

import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../base/bytes.js';
import { InvalidError } from '../base/errors.js';
import { bytesOfName, nameOfBytes } from './key-bytes.js';

/** Marks an entry as a hash. No caller can give or purge it, since their tags hold no comma. */
export const HASH_TAG = ',hash';
/** Nothing else runs on the node while it goes through a hash's fields. */
export const FIELDS_MAX = 65_536;
export const TOO_MANY_FIELDS = new InvalidError(`a hash may have at most ${FIELDS_MAX} fields; nothing was changed`);

const SHORTEST_LINE = '"":"",\n';
const [NEWLINE, QUOTE, COMMA, BACKSLASH] = Buffer.from('\n",\\');
const [OPENING, SEPARATOR, CLOSING] = ['{\n', ',\n', '\n}'].map((text) => Buffer.from(text));
const BASE64_OPENING = '{"base64":"';
const BASE64_CLOSING = '"}';
/** JSON takes six bytes for each of these. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what it looks for
const CONTROL = /[\x00-\x08\x0b\x0c\x0e-\x1f]/;
/** For more fields than this, one pass over the lines costs less than a search for each. */
const SEARCHES_MAX = 8;

/** Of a field's line, without its comma. */
type Span = [start: number, end: number];

export const isHash = (tags: readonly string[]): boolean => tags.includes(HASH_TAG);

export function userTags(tags: readonly string[]): readonly string[] {
  return isHash(tags) ? tags.filter((tag) => tag !== HASH_TAG) : tags;
}

export function getField(hash: Uint8Array, field: Uint8Array): Uint8Array | undefined {
  const source = asBuffer(hash);
  const label = labelOf(field);
  const span = find(source, label);
  return span && valueIn(source, span[0] + Buffer.byteLength(label), span[1]);
}

/**
 * `pairs` is field, value, field, value. A field that is there keeps its place, and a new one goes last.
 * Throws `TOO_MANY_FIELDS`.
 */
export function withFields(
  hash: Uint8Array | undefined,
  pairs: readonly Uint8Array[],
): [hash: Uint8Array, added: number] {
  const lines = new Map<string, Buffer>();
  for (let index = 0; index < pairs.length; index += 2) {
    const label = labelOf(pairs[index]);
    lines.set(label, Buffer.from(label + literalOf(pairs[index + 1])));
  }
  const runs = hash ? spliced(asBuffer(hash), lines) : [];
  for (const line of lines.values()) runs.push(line);
  const next = joined(runs);
  const mayBeFull = lines.size > 0 && next.length > FIELDS_MAX * SHORTEST_LINE.length;
  if (mayBeFull && fieldCount(next) > FIELDS_MAX) throw TOO_MANY_FIELDS;
  return [next, lines.size];
}

/** For fields that have their JSON names already. They are distinct, and there is at least one. */
export function hashOfNamed(names: Iterable<string>, valueOfName: (name: string) => Uint8Array | string): Uint8Array {
  const lines = Array.from(names, (name) => `${JSON.stringify(name)}:${literalOf(valueOfName(name))}`);
  return Buffer.from(`${OPENING}${lines.join(String(SEPARATOR))}${CLOSING}`);
}

/** A hash that has lost its last field is no more. */
export function withoutFields(
  hash: Uint8Array,
  fields: readonly Uint8Array[],
): [hash: Uint8Array | undefined, removed: number] {
  const lines = new Map(fields.map((field) => [labelOf(field), null]));
  const asked = lines.size;
  const runs = spliced(asBuffer(hash), lines);
  if (lines.size === asked) return [hash, 0];
  return [runs.length > 0 ? joined(runs) : undefined, asked - lines.size];
}

/** Field, value, field, value, in the order in which the fields were added. */
export function fieldsOf(hash: Uint8Array): Uint8Array[] {
  const source = asBuffer(hash);
  const pairs: Uint8Array[] = [];
  eachLine(source, (start, end) => {
    const valueStart = labelEnd(source, start);
    pairs.push(bytesOfName(JSON.parse(source.toString('utf8', start, valueStart - 1))));
    pairs.push(valueIn(source, valueStart, end));
  });
  return pairs;
}

export function fieldCount(hash: Uint8Array): number {
  let count = 0;
  eachLine(asBuffer(hash), () => count++);
  return count;
}

/** What a field's line starts with. */
const labelOf = (field: Uint8Array): string => `${JSON.stringify(nameOfBytes(field))}:`;

function literalOf(value: Uint8Array | string): string {
  if (typeof value === 'string') return CONTROL.test(value) ? literalOf(Buffer.from(value)) : JSON.stringify(value);
  const text = isUtf8(value) ? asBuffer(value).toString() : undefined;
  if (text !== undefined && !CONTROL.test(text)) return JSON.stringify(text);
  return BASE64_OPENING + asBuffer(value).toString('base64') + BASE64_CLOSING;
}

function valueIn(source: Buffer, start: number, end: number): Buffer {
  if (source[start] === QUOTE) return Buffer.from(JSON.parse(source.toString('utf8', start, end)));
  return Buffer.from(source.toString('latin1', start + BASE64_OPENING.length, end - BASE64_CLOSING.length), 'base64');
}

function labelEnd(source: Buffer, start: number): number {
  let at = start + 1;
  while (at < source.length && source[at] !== QUOTE) at += source[at] === BACKSLASH ? 2 : 1;
  return at + 2;
}

const withoutComma = (source: Buffer, newline: number): number =>
  source[newline - 1] === COMMA ? newline - 1 : newline;

function eachLine(source: Buffer, visit: (start: number, end: number) => void): void {
  let start = OPENING.length;
  for (let newline = source.indexOf(NEWLINE, start); newline >= 0; newline = source.indexOf(NEWLINE, start)) {
    visit(start, withoutComma(source, newline));
    start = newline + 1;
  }
}

function find(source: Buffer, label: string): Span | undefined {
  const start = source.indexOf(`\n${label}`) + 1;
  return start === 0 ? undefined : [start, withoutComma(source, source.indexOf(NEWLINE, start))];
}

/** The lines with these labels, in the hash's order. */
function findAll(source: Buffer, labels: ReadonlyMap<string, unknown>): [label: string, span: Span][] {
  const found: [string, Span][] = [];
  if (labels.size > SEARCHES_MAX) {
    eachLine(source, (start, end) => {
      const label = source.toString('utf8', start, labelEnd(source, start));
      if (labels.has(label)) found.push([label, [start, end]]);
    });
    return found;
  }
  for (const label of labels.keys()) {
    const span = find(source, label);
    if (span) found.push([label, span]);
  }
  return found.sort(([, one], [, other]) => one[0] - other[0]);
}

/** The hash as runs of whole lines, with some replaced, or for null dropped. Takes those that it found out of `lines`. */
function spliced(source: Buffer, lines: Map<string, Buffer | null>): Buffer[] {
  const runs: Buffer[] = [];
  let from = OPENING.length;
  for (const [label, [start, end]] of findAll(source, lines)) {
    if (start > from) runs.push(source.subarray(from, start - SEPARATOR.length));
    const line = lines.get(label);
    if (line) runs.push(line);
    lines.delete(label);
    from = end + SEPARATOR.length;
  }
  if (from < source.length - CLOSING.length) runs.push(source.subarray(from, source.length - CLOSING.length));
  return runs;
}

function joined(runs: readonly Buffer[]): Buffer {
  return Buffer.concat([...runs.flatMap((run, index) => [index === 0 ? OPENING : SEPARATOR, run]), CLOSING]);
}
