// Where a write names its TTL. A name that only looks like one is refused: ignoring it would keep the value for ever.
import { InvalidError } from '../../base/errors.js';
import { badRequest } from '../../net/http/errors.js';
import type { Request } from '../../net/http/route.js';
import { DURATION_MS_MAX, parseDuration } from '../../settings/duration.js';
import { durationMsOf, integerOf } from './parameters.js';

const LOOKS_LIKE_TTL =
  /^(ttl\w{0,16}|ttl-\w{1,16}|[ep]x(at)?|exp|p?expir[\w-]{1,16}|max[-_]?age|time[-_]?to[-_]?live|lifetime)$/i;
const TTL_HEADERS = ['x-cache-ttl', 'x-cache-ttl-ms', 'x-cache-expires-at'];
const ADVICE = 'give ttl, a duration such as 30s, or ttl_ms';

const NEGATIVE = new InvalidError('ttl_ms must not be negative');
const TOO_LONG = new InvalidError(`ttl_ms must be at most ${DURATION_MS_MAX}`);
const NOT_A_DURATION = new InvalidError(
  'ttl must be a duration such as "500ms" or "30s", from 0 to 292 years; a number of milliseconds goes in ttl_ms',
);

const notATtl = (name: string): string => `${name} does not set an expiry; ${ADVICE}`;

/** Whole milliseconds, 0 for no expiry, or undefined if the request does not say. */
export function ttlMsOf({ query, headers }: Request): number | undefined {
  if (query !== '') {
    const ttlMs = durationMsOf(query, 'ttl') ?? integerOf(query, 'ttl_ms', 0);
    if (ttlMs !== undefined) {
      if (ttlMs > DURATION_MS_MAX) throw TOO_LONG;
      return ttlMs;
    }
    for (const parameter of query.split('&')) {
      const [name, value] = parameter.split('=');
      if (value && value !== '0' && LOOKS_LIKE_TTL.test(name)) throw badRequest(notATtl(name));
    }
  }
  for (const name of TTL_HEADERS) if (headers[name]) throw badRequest(`the header ${notATtl(name)} in the query`);
  return undefined;
}

/** The same for the fields of a batch or of its item at `index`. What it throws fails the whole request. */
export function ttlMsIn(fields: Record<string, unknown>, index: number | undefined): number | InvalidError | undefined {
  const { ttl_ms: ttlMs, ttl } = fields;
  if (ttlMs != null) {
    if (typeof ttlMs !== 'number' || !Number.isInteger(ttlMs)) {
      throw badRequest(`${index === undefined ? '' : `items[${index}].`}ttl_ms must be an integer`);
    }
    if (ttlMs !== 0) return ttlMs < 0 ? NEGATIVE : ttlMs > DURATION_MS_MAX ? TOO_LONG : ttlMs;
  }
  if (ttl != null && ttl !== '') {
    const ms = ttl === 0 ? 0 : typeof ttl === 'string' ? parseDuration(ttl) : undefined;
    return ms === undefined || ms < 0 ? NOT_A_DURATION : Math.ceil(ms);
  }
  for (const name in fields) {
    if (name !== 'key' && name !== 'value' && fields[name] && LOOKS_LIKE_TTL.test(name)) {
      return new InvalidError(notATtl(name));
    }
  }
  return ttlMs === 0 ? 0 : undefined;
}
