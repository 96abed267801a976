/** Undefined unless the bytes are UTF-8. */
export function textOf(value: Uint8Array): string | undefined {
  try {
    return new TextDecoder('utf-8', { fatal: true, ignoreBOM: true }).decode(value);
  } catch {
    return undefined;
  }
}

/** A text field turns carriage returns into line feeds, and hides other control characters. */
export const isPlainText = (text: string | undefined): text is string =>
  text !== undefined && !/[^\P{Cc}\t\n]/u.test(text);

export function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

export interface JsonPiece {
  text: string;
  kind?: 'name' | 'string' | 'literal';
}

const INDENT_LEVELS_MAX = 32;

/** Indents JSON without parsing it, which would round long numbers and drop repeated names. */
export function layOutJson(json: string): JsonPiece[] {
  const tokens = json.match(/"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\],:]|[^\s{}[\],:"]+/g) ?? [];
  const opens = (token: string | undefined): boolean => token === '{' || token === '[';
  const closes = (token: string | undefined): boolean => token === '}' || token === ']';
  let depth = 0;
  const newLine = (): string => `\n${'  '.repeat(Math.min(depth, INDENT_LEVELS_MAX))}`;
  return tokens.map((text, index): JsonPiece => {
    if (opens(text)) {
      depth++;
      return { text: closes(tokens[index + 1]) ? text : text + newLine() };
    }
    if (closes(text)) {
      depth--;
      return { text: opens(tokens[index - 1]) ? text : newLine() + text };
    }
    if (text === ',') return { text: text + newLine() };
    if (text === ':') return { text: ': ' };
    if (!text.startsWith('"')) return { text, kind: 'literal' };
    return { text, kind: tokens[index + 1] === ':' ? 'name' : 'string' };
  });
}

export const hexOf = (value: Uint8Array): string =>
  Array.from(value, (byte) => byte.toString(16).padStart(2, '0')).join(' ');

export function bytesOfHex(hex: string): Uint8Array<ArrayBuffer> {
  const digits = hex.replace(/\s/g, '');
  if (digits.length % 2 === 1 || /[^0-9a-f]/i.test(digits)) {
    throw new Error('hex needs two digits, 0 to 9 or a to f, for each byte');
  }
  return Uint8Array.from(digits.match(/../g) ?? [], (pair) => Number.parseInt(pair, 16));
}

export function hexDump(value: Uint8Array, bytesPerLine: number): string {
  const lines: string[] = [];
  for (let offset = 0; offset < value.length; offset += bytesPerLine) {
    const line = value.subarray(offset, offset + bytesPerLine);
    const letters = Array.from(line, (byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : '.')).join('');
    lines.push(`${offset.toString(16).padStart(4, '0')}  ${hexOf(line).padEnd(bytesPerLine * 3)} ${letters}`);
  }
  return lines.join('\n');
}
