/** The message says what is wrong with the pattern. */
export class PatternError extends Error {}

export type KeyMatcher = (key: string) => boolean;

/** A star, or a test of one character. */
type Token = '*' | ((codePoint: number) => boolean);

const SLASH = 0x2f;
export const isGlob = (pattern: string): boolean => /[*?[]/.test(pattern);

/**
 * A pattern is a prefix, unless it holds `*`, `?` or `[`. Then it is a glob for the whole key, in which `*` and `?`
 * never match `/`, `[a-c]` and `[^a]` are classes, and `\` escapes. Throws a `PatternError` for a malformed glob.
 */
export function compilePattern(pattern: string): KeyMatcher {
  if (!isGlob(pattern)) return (key) => key.startsWith(pattern);
  const rest = [...pattern];
  const tokens: Token[] = [];
  let isSlashInClass = false;
  while (rest.length > 0) {
    const isClass = rest[0] === '[';
    const token = takeToken(rest);
    isSlashInClass ||= isClass && token !== '*' && token(SLASH);
    tokens.push(token);
  }
  const match = isSlashInClass ? matchesAnyWay : matches;
  // Most keys fail this quick test.
  const suffix = pattern.split(/[*?\]\\]/).pop() as string;
  return (key) => key.endsWith(suffix) && match(tokens, key);
}

/** What every key that matches begins with. */
export function prefixOfPattern(pattern: string): string {
  return isGlob(pattern) ? pattern.slice(0, pattern.search(/[*?[\\]/)) : pattern;
}

function takeIf(rest: string[], character: string): boolean {
  return rest[0] === character && rest.shift() !== undefined;
}

function takeToken(rest: string[]): Token {
  if (takeIf(rest, '*')) return '*';
  if (takeIf(rest, '?')) return (codePoint) => codePoint !== SLASH;
  if (takeIf(rest, '[')) return takeClass(rest);
  const literal = takeLiteral(rest);
  return (codePoint) => codePoint === literal;
}

function takeLiteral(rest: string[]): number {
  takeIf(rest, '\\');
  const codePoint = rest.shift()?.codePointAt(0);
  if (codePoint === undefined) throw new PatternError('the glob ends in a backslash');
  return codePoint;
}

function takeClass(rest: string[]): Token {
  const negated = takeIf(rest, '^');
  const ranges: [number, number][] = [];
  do {
    const low = takeClassMember(rest);
    ranges.push([low, takeIf(rest, '-') ? takeClassMember(rest) : low]);
  } while (!takeIf(rest, ']'));
  return (codePoint) => ranges.some(([low, high]) => low <= codePoint && codePoint <= high) !== negated;
}

function takeClassMember(rest: string[]): number {
  if (rest.length === 0) throw new PatternError('the glob has a [ without a ]');
  if (rest[0] === '-' || rest[0] === ']') throw new PatternError(`the glob has a misplaced ${rest[0]} in a class`);
  return takeLiteral(rest);
}

const unitsOf = (codePoint: number): number => (codePoint > 0xffff ? 2 : 1);

// Only the latest star is ever widened, so the cost is at most pattern × key. A regular expression has no such bound.
function matches(tokens: readonly Token[], key: string): boolean {
  let next = 0;
  let at = 0;
  let afterStar = -1;
  let starEnd = 0;
  while (at < key.length) {
    const token: Token | undefined = tokens[next];
    const codePoint = key.codePointAt(at) as number;
    if (token === '*') {
      afterStar = ++next;
      starEnd = at;
    } else if (token?.(codePoint)) {
      next++;
      at += unitsOf(codePoint);
    } else {
      const swallowed = key.codePointAt(starEnd) as number;
      if (afterStar === -1 || swallowed === SLASH) return false;
      starEnd += unitsOf(swallowed);
      at = starEnd;
      next = afterStar;
    }
  }
  while (tokens[next] === '*') next++;
  return next === tokens.length;
}

/**
 * Slower, within the same bound. A class that takes `/` can make an earlier star the one to widen: against `x/b`, the
 * first star of `*[^a]*b` must take the `x`, though the class would.
 */
function matchesAnyWay(tokens: readonly Token[], key: string): boolean {
  const codePoints = Array.from(key, (character) => character.codePointAt(0) as number);
  // At each index, whether the tokens so far match that many characters.
  const reached = new Uint8Array(codePoints.length + 1);
  reached[0] = 1;
  for (const token of tokens) {
    if (token === '*') {
      for (let at = 0; at < codePoints.length; at++) if (reached[at] && codePoints[at] !== SLASH) reached[at + 1] = 1;
    } else {
      for (let at = codePoints.length; at > 0; at--) reached[at] = reached[at - 1] && token(codePoints[at - 1]) ? 1 : 0;
      reached[0] = 0;
      if (!reached.includes(1)) return false;
    }
  }
  return reached[codePoints.length] === 1;
}
