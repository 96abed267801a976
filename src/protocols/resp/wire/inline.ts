// A command as a person types it: words on one line, with quotes and escapes as in redis-cli.

/** `\s` would take the byte A0 too, which is part of many characters in UTF-8. */
const SPACE = /[ \t-\r]/;
/** As in Redis, a form feed or a vertical tab may come between words, but does not end a bare one. */
const WORD = /([^ \t\r\n"']*)(?:(?:"((?:\\.|[^"\\])*)"|'((?:\\'|\\(?!')|[^'\\])*)')(?![^ \t-\r])|(?![^ \t\r\n]))/sy;
const ESCAPES: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t', b: '\b', a: '\x07' };

function unescaped(text: string): string {
  return text.replace(/\\(?:x([\da-fA-F]{2})|(.))/gs, (_, hex: string | undefined, other: string) =>
    hex ? String.fromCharCode(Number.parseInt(hex, 16)) : (ESCAPES[other] ?? other),
  );
}

/** `line` has one character for each byte. Undefined if its quotes do not pair up. */
export function splitInline(line: string): Buffer[] | undefined {
  const words: Buffer[] = [];
  for (let at = 0; at < line.length; at++) {
    if (SPACE.test(line[at])) continue;
    WORD.lastIndex = at;
    const match = WORD.exec(line);
    if (!match) return undefined;
    const [, bare, doubled = '', single = ''] = match;
    words.push(Buffer.from(bare + unescaped(doubled) + single.replaceAll("\\'", "'"), 'latin1'));
    at = WORD.lastIndex;
  }
  return words;
}
