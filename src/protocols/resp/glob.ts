// Redis's patterns, which work on bytes, and in which nothing is malformed.

/** A star, or a test of one byte. */
type Token = '*' | ((byte: number) => boolean);

const [STAR, QUESTION, OPEN, CLOSE, CARET, DASH, BACKSLASH] = Buffer.from('*?[]^-\\');

function classAt(pattern: Uint8Array, open: number): [Token, end: number] {
  const isNegated = pattern[open + 1] === CARET;
  const members = new Uint8Array(256);
  let at = open + (isNegated ? 2 : 1);
  for (; at < pattern.length && pattern[at] !== CLOSE; at++) {
    if (pattern[at] === BACKSLASH && at + 1 < pattern.length) members[pattern[++at]] = 1;
    else if (pattern[at + 1] === DASH && at + 2 < pattern.length) {
      members.fill(1, Math.min(pattern[at], pattern[at + 2]), Math.max(pattern[at], pattern[at + 2]) + 1);
      at += 2;
    } else members[pattern[at]] = 1;
  }
  return [(byte) => (members[byte] === 1) !== isNegated, at];
}

export function compileGlob(pattern: Uint8Array): (text: Uint8Array) => boolean {
  const tokens: Token[] = [];
  for (let at = 0; at < pattern.length; at++) {
    if (pattern[at] === STAR) tokens.push('*');
    else if (pattern[at] === QUESTION) tokens.push(() => true);
    else if (pattern[at] === OPEN) [tokens[tokens.length], at] = classAt(pattern, at);
    else {
      const literal = pattern[pattern[at] === BACKSLASH && at + 1 < pattern.length ? ++at : at];
      tokens.push((byte) => byte === literal);
    }
  }
  // In Redis, an empty text matches no pattern but the empty one and a lone star.
  return (text) =>
    text.length === 0 ? pattern.length <= 1 && tokens.every((token) => token === '*') : matches(tokens, text);
}

/** Text that every match starts with, and that is the same as a key of the service. It may be empty. */
export function prefixOfGlob(pattern: Buffer): string {
  const plain = /^(?![ ]|\\ )(?:(?![*?[\\])[ -~]|\\[ -~])*/.exec(pattern.toString('latin1', 0, 512));
  return (plain?.[0] ?? '').replace(/\\(.)/g, '$1');
}

// Only the latest star is ever widened, so the cost is at most pattern × text.
function matches(tokens: readonly Token[], text: Uint8Array): boolean {
  let [next, at, afterStar, starEnd] = [0, 0, -1, 0];
  while (at < text.length) {
    const token: Token | undefined = tokens[next];
    if (token === '*') [afterStar, starEnd] = [++next, at];
    else if (token?.(text[at])) [next, at] = [next + 1, at + 1];
    else if (afterStar === -1) return false;
    else [next, at] = [afterStar, ++starEnd];
  }
  while (tokens[next] === '*') next++;
  return next === tokens.length;
}
