// A command as a person types it: words on one line, with quotes and escapes as in redis-cli.

const WORD = /([^\s"']*)(?:"((?:\\.|[^"\\])*)"|'((?:\\'|\\(?!')|[^'\\])*)')?(?=\s|$)/sy;
const ESCAPES: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t', b: '\b', a: '\x07' };
// A regular expression takes this byte for a space, though it is part of many characters in UTF-8.
const [NO_BREAK_SPACE, STAND_IN] = ['\xa0', '\u0100'];

function unescaped(text: string): string {
  return text.replace(/\\(?:x([\da-fA-F]{2})|(.))/gs, (_, hex: string | undefined, other: string) =>
    hex ? String.fromCharCode(Number.parseInt(hex, 16)) : (ESCAPES[other] ?? other),
  );
}

/** `line` has one character for each byte. Undefined if its quotes do not pair up. */
export function splitInline(line: string): Buffer[] | undefined {
  const text = line.replaceAll(NO_BREAK_SPACE, STAND_IN);
  const words: Buffer[] = [];
  for (let at = 0; at < text.length; at++) {
    if (/\s/.test(text[at])) continue;
    WORD.lastIndex = at;
    const match = WORD.exec(text);
    if (!match) return undefined;
    const [, bare, doubled = '', single = ''] = match;
    const word = bare + unescaped(doubled) + single.replaceAll("\\'", "'");
    words.push(Buffer.from(word.replaceAll(STAND_IN, NO_BREAK_SPACE), 'latin1'));
    at = WORD.lastIndex;
  }
  return words;
}
