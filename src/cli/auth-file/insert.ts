// Text is only ever put in, because printing a parsed document again would change its layout.
import { isDeepStrictEqual } from 'node:util';
import {
  type Document,
  isMap,
  isNode,
  isScalar,
  isSeq,
  type Node,
  parseDocument,
  type YAMLMap,
  type YAMLSeq,
} from 'yaml';
import { encodingOf, textOf } from '../../auth/yaml-field.js';

export type Entry = Readonly<Record<string, string | readonly string[]>>;

interface Edit {
  at: number;
  /** Its line breaks are LF. */
  text: string;
  /** Of a `null` that stood for the list. */
  replacesLength?: number;
}

const parse = (text: string): Document => parseDocument(text, { schema: 'failsafe' });
const startOf = (node: Node): number => node.range?.[0] ?? 0;
const endOf = (node: Node): number => node.range?.[1] ?? 0;
const lineStartOf = (text: string, at: number): number => text.slice(0, at).lastIndexOf('\n') + 1;
const indentAt = (text: string, at: number): string => ' '.repeat(at - lineStartOf(text, at));

export function blockLinesOf(entry: Entry, indent: string): string[] {
  return Object.entries(entry).map(
    ([field, value], index) => `${indent}${index === 0 ? '-' : ' '} ${field}: ${JSON.stringify(value)}`,
  );
}

/** The file with `entry` last in its `list`, in the same encoding. Undefined if its YAML has no plain place for one. */
export function withEntry(file: Buffer, list: string, entry: Entry): Buffer | undefined {
  const { decode, encode } = codecOf(file);
  const whole = decode(file);
  const markLength = /^(\ufeff|\xef\xbb\xbf)?/.exec(whole)?.[0].length ?? 0;
  // The parser takes no lone CR, and this keeps every offset.
  const text = whole.slice(markLength).replace(/\r(?!\n)/g, '\n');
  const edit = editFor(text, list, entry);
  if (edit === undefined) return undefined;
  const at = markLength + edit.at;
  const added = edit.text.replaceAll('\n', /\r\n?|\n/.exec(whole)?.[0] ?? '\n');
  const result = encode(whole.slice(0, at), added, whole.slice(at + (edit.replacesLength ?? 0)));
  return addsOnly(file, result, list, entry) ? result : undefined;
}

/** UTF-8 is read byte by byte, so that a comment in another encoding survives. */
function codecOf(file: Buffer): {
  decode(bytes: Buffer): string;
  encode(before: string, added: string, after: string): Buffer;
} {
  const encoding = encodingOf(file);
  const [kept, own] = encoding === 'utf-8' ? (['latin1', 'utf8'] as const) : (['utf16le', 'utf16le'] as const);
  const ordered = (bytes: Buffer): Buffer => (encoding === 'utf-16be' ? Buffer.from(bytes).swap16() : bytes);
  return {
    decode: (bytes) => ordered(bytes).toString(kept),
    encode: (before, added, after) =>
      ordered(Buffer.concat([Buffer.from(before, kept), Buffer.from(added, own), Buffer.from(after, kept)])),
  };
}

function editFor(text: string, list: string, entry: Entry): Edit | undefined {
  const root = parse(text).contents;
  const newList = (indent: string): string[] => [`${indent}${list}:`, ...blockLinesOf(entry, `${indent}  `)];
  if (!isMap(root)) return linesAfter(text, text.length, newList(''));
  const pair = root.items.find(({ key }) => isScalar(key) && key.value === list);
  if (pair === undefined && root.flow) return inFlow(text, root, `"${list}": [${JSON.stringify(entry)}]`);
  const indent = indentAt(text, startOf(root));
  if (pair === undefined) return linesAfter(text, endOf(root), newList(indent));

  const { value } = pair;
  if (isSeq(value) && value.flow) return inFlow(text, value, JSON.stringify(entry));
  if (isSeq(value)) return linesAfter(text, endOf(value), blockLinesOf(entry, indentAt(text, startOf(value))));
  if (!isScalar(value)) return undefined;
  const [at, end] = [startOf(value), endOf(value)];
  if (at === end && !root.flow) return linesAfter(text, at, blockLinesOf(entry, `${indent}  `));
  return { at, text: `[${JSON.stringify(entry)}]`, replacesLength: end - at };
}

/** Below the line that holds the character before `end`, so that its comment stays with it. */
function linesAfter(text: string, end: number, lines: readonly string[]): Edit {
  const lineBreak = text.indexOf('\n', Math.max(0, end - 1));
  const added = lines.map((line) => `${line}\n`).join('');
  if (lineBreak !== -1) return { at: lineBreak + 1, text: added };
  return { at: text.length, text: text === '' ? added : `\n${added}` };
}

/** `member` is JSON, so a file that is JSON stays so. */
function inFlow(text: string, collection: YAMLMap | YAMLSeq, member: string): Edit | undefined {
  const last = collection.items.at(-1);
  if (last === undefined) return { at: startOf(collection) + 1, text: member };
  const [first, final] = isMap(collection)
    ? [collection.items.at(-1)?.key, collection.items.at(-1)?.value]
    : [last, last];
  if (!isNode(first) || !isNode(final)) return undefined;
  const before = text.slice(lineStartOf(text, startOf(first)), startOf(first));
  return { at: endOf(final), text: before.trim() === '' ? `,\n${before}${member}` : `, ${member}` };
}

/** Guards against a layout that the rest has not foreseen, such as a list that an alias shares. */
function addsOnly(before: Buffer, after: Buffer, list: string, entry: Entry): boolean {
  const [old, next] = [before, after].map((bytes) => parse(textOf(bytes)));
  if (next.errors.length > 0) return false;
  const content = isMap(old.contents) ? old.toJS() : {};
  const entries = Array.isArray(content[list]) ? content[list] : [];
  return isDeepStrictEqual(next.toJS(), { ...content, [list]: [...entries, entry] });
}

/** How many entries of the list have this id. The file must be valid. */
export function countWithId(file: Buffer, list: string, id: unknown): number {
  const entries: Entry[] = parse(textOf(file)).toJS()[list];
  return entries.filter((entry) => entry.id === id).length;
}

/** Whether it holds only comments, which a node refuses but is a fair start. */
export function isBlank(file: Buffer): boolean {
  return (
    textOf(file)
      .replace(/#.*|^---/gm, '')
      .trim() === ''
  );
}
