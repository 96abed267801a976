import { InvalidError } from '../../base/errors.js';
import { VALUE_BYTES_MAX } from '../../settings/groups/memory.js';
import { Failure } from '../failure.js';
import { cannotRead } from '../input.js';
import { parseEntry, shown } from './format.js';
import type { Source } from './importer.js';
import { linesOf } from './lines.js';

/** Export writes at most two bytes for one of a value. */
const LINE_BYTES_MAX = 2 * VALUE_BYTES_MAX + 1024 * 1024;
const UNKNOWN_FIELDS_MAX = 10;

/** The records of a JSON Lines file, which messages call `name`. */
export async function* readJsonLines(
  input: AsyncIterable<Buffer>,
  name: string,
  warn: (message: string) => void,
): Source {
  const unknownFields = new Set<string>();
  let number = 0;
  let isFirst = true;
  function onUnknownField(field: string): void {
    if (unknownFields.has(field) || unknownFields.size === UNKNOWN_FIELDS_MAX) return;
    unknownFields.add(field);
    warn(`line ${number}: the field ${shown(field)} is ignored, here and below`);
  }
  function parse(line: string) {
    try {
      return parseEntry(line, Date.now(), onUnknownField);
    } catch (error) {
      if (error instanceof InvalidError) return error;
      throw error;
    }
  }
  try {
    for await (const line of linesOf(input, LINE_BYTES_MAX)) {
      const place = `line ${++number}`;
      // Joined files have a byte-order mark where each began.
      const text = typeof line === 'string' ? line.replace(/^\ufeff+/, '') : undefined;
      if (text !== undefined && !/\S/.test(text)) continue;
      if (isFirst && text !== undefined) checkLayout(text, place);
      isFirst = false;
      yield { place, entry: text === undefined ? (line as InvalidError) : parse(text) };
    }
  } catch (error) {
    throw error instanceof Failure ? error : cannotRead(number === 0 ? name : `${name} past line ${number}`, error);
  }
  // It is what an empty tenant exports, but also what a failed export leaves in a pipe.
  if (isFirst) warn(`${name} holds no records`);
}

/** Read line by line, such a file would give a fault for each, and perhaps an entry from its last. */
function checkLayout(firstLine: string, place: string): void {
  const advice = 'and import needs one object on each line; convert it with';
  if (/^\s*\[\s*(?:$|[{\]])/.test(firstLine))
    throw new Failure(`${place}: this is a JSON array, ${advice} jq -c '.[]'`);
  if (firstLine.trim() === '{') throw new Failure(`${place}: this is indented JSON, ${advice} jq -c .`);
  if (firstLine.includes('\0'))
    throw new Failure(`${place}: this is not UTF-8 text, nor UTF-16 with a byte-order mark`);
}
