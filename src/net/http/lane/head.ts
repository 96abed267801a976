/**
 * The plain subset of HTTP/1.1 that the lane serves. Whatever node:http might refuse, merge or treat specially is
 * outside it, so the two can never disagree about where a request ends or what it says.
 */

export const LANE_HEAD_BYTES_MAX = 32 * 1024;
const FIELDS_MAX = 64;
const HEAD_END = '\r\n\r\n';

const REQUEST_LINE = /^(GET|HEAD|PUT|POST|DELETE) (\/[!"$->@-~]*)(?:\?([!"$-~]*))? HTTP\/1\.1(?=\r\n)/;
const FIELD_LINE = /^([\w-]+):([ -~]*)$/;
const CONTENT_LENGTH = /^content-length: ?\d{1,9}$/i;
const SPECIAL_FIELDS = new Set([
  'transfer-encoding',
  'content-encoding',
  'content-range',
  'expect',
  'upgrade',
  'proxy-connection',
  'set-cookie',
]);

export interface Fields {
  headers: Readonly<Record<string, string | undefined>>;
  bodyBytes: number;
  closes: boolean;
}

export interface Head {
  method: string;
  path: string;
  query: string;
  fields: Fields;
  /** With the empty line that ends it. */
  bytes: number;
}

/** The headers of an earlier request, as they were sent and as they were parsed. */
interface Seen {
  block: string;
  fields: Fields | undefined;
}

/** One for each connection, since a client mostly repeats its headers to the byte: one set for GETs, one for the rest. */
export class HeadParser {
  private readonly lastGet: Seen = { block: '', fields: undefined };
  private readonly lastOther: Seen = { block: '', fields: undefined };

  /** Reads the head at the start of `text`. Undefined if it is outside the subset. */
  parse(text: string): Head | 'incomplete' | undefined {
    const line = REQUEST_LINE.exec(text);
    const start = line ? line[0].length : 0;
    const last = line?.[1] === 'GET' ? this.lastGet : this.lastOther;
    if (!line || last.fields === undefined || text.slice(start, start + last.block.length) !== last.block) {
      const end = text.indexOf(HEAD_END, start);
      if (end === -1) return text.length <= LANE_HEAD_BYTES_MAX ? 'incomplete' : undefined;
      if (!line) return undefined;
      last.block = text.slice(start, end + HEAD_END.length);
      last.fields = parseFields(text.slice(start + 2, end));
    }
    const bytes = start + last.block.length;
    const fields = bytes <= LANE_HEAD_BYTES_MAX ? last.fields : undefined;
    return fields && { method: line[1], path: line[2], query: line[3] ?? '', fields, bytes };
  }
}

function parseFields(block: string): Fields | undefined {
  const lines = block.split('\r\n');
  if (lines.length > FIELDS_MAX) return undefined;
  const headers: Record<string, string | undefined> = {};
  for (const line of lines) {
    const field = FIELD_LINE.exec(line);
    if (field === null) return undefined;
    const name = field[1].toLowerCase();
    // `in` also turns away the names that every object inherits, such as __proto__.
    if (name in headers || SPECIAL_FIELDS.has(name)) return undefined;
    if (name === 'content-length' && !CONTENT_LENGTH.test(line)) return undefined;
    headers[name] = field[2].trim();
  }
  const bodyBytes = Number(headers['content-length'] ?? 0);
  const connection = headers.connection?.toLowerCase() ?? 'keep-alive';
  if (headers.host === undefined) return undefined;
  if (connection !== 'keep-alive' && connection !== 'close') return undefined;
  return { headers, bodyBytes, closes: connection === 'close' };
}
