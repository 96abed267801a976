import { parseDuration } from '../../../settings/duration.js';

const NO_EXPIRY = /^(no expiry|never|none)?$/;
const TERM = /^([\d.]+) *([^\d. ]+) */;
const UNITS = new Map([
  ...['sec', 'secs', 'second', 'seconds'].map((word) => [word, 's'] as const),
  ...['min', 'mins', 'minute', 'minutes'].map((word) => [word, 'm'] as const),
  ...['hour', 'hours'].map((word) => [word, 'h'] as const),
  ...['day', 'days'].map((word) => [word, 'd'] as const),
]);

/** Whole milliseconds, or 0 for no expiry. It takes what the API takes, what the page shows, and days. */
export function parseTtl(typed: string): number {
  let rest = typed.trim().toLowerCase();
  if (NO_EXPIRY.test(rest) || rest === '0') return 0;
  let totalMs = 0;
  while (rest !== '') {
    const [term = '', number, word] = TERM.exec(rest) ?? [];
    const unit = UNITS.get(word) ?? word;
    const ms = parseDuration(`${number}${unit === 'd' ? 'h' : unit}`);
    if (ms === undefined)
      throw new Error('the TTL must be a duration such as 30s, 5 min, 2h30m or 1d, or empty for no expiry');
    totalMs += unit === 'd' ? ms * 24 : ms;
    rest = rest.slice(term.length);
  }
  return Math.ceil(totalMs);
}
