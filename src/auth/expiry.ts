import { SettingError } from '../base/errors.js';

const DATE_OR_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d:\d\d))?$/i;

/** Milliseconds since 1970. A date means its start in UTC. A time needs its zone, which nodes may not share. */
export function parseExpiry(text: string): number {
  const [, date, time = '00:00', zone = 'Z'] = DATE_OR_TIME.exec(text) ?? [];
  const ms = Date.parse(`${date}T${time}${zone.toUpperCase()}`);
  // The parser takes 30 February for a day in March.
  if (date !== undefined && !Number.isNaN(ms) && new Date(date).toISOString().startsWith(date)) return ms;
  throw new SettingError('expected a date such as 2030-01-31, or a time with its zone such as 2030-01-31T18:00:00Z');
}

export function formatExpiry(ms: number): string {
  return new Date(ms).toISOString().replace('.000Z', 'Z');
}
