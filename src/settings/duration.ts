const UNIT_NS: Readonly<Record<string, number>> = {
  ns: 1,
  us: 1e3,
  '\u00b5s': 1e3,
  '\u03bcs': 1e3,
  ms: 1e6,
  s: 1e9,
  m: 60e9,
  h: 3600e9,
};
const TERM = /(\d+(?:\.\d*)?|\.\d+)(ns|us|\u00b5s|\u03bcs|ms|s|m|h)/y;

/** About 292 years, as in Go. */
export const DURATION_MS_MAX = 9_223_372_036_854;

/**
 * Milliseconds in a duration of Go's syntax, such as `200ms`, `.5s`, `2h30m` or `0`; undefined if it is malformed.
 * The result may be fractional or negative.
 */
export function parseDuration(text: string): number | undefined {
  const terms = text[0] === '-' || text[0] === '+' ? text.slice(1) : text;
  if (terms === '0') return 0;
  let totalNs = 0;
  TERM.lastIndex = 0;
  do {
    const term = TERM.exec(terms);
    if (term === null) return undefined;
    totalNs += Math.round(Number(term[1]) * UNIT_NS[term[2]]);
  } while (TERM.lastIndex < terms.length);
  if (totalNs > 2 ** 63) return undefined;
  // Go's longest duration is a fraction of a millisecond longer.
  const totalMs = Math.min(totalNs / 1e6, DURATION_MS_MAX);
  return text[0] === '-' && totalMs > 0 ? -totalMs : totalMs;
}
