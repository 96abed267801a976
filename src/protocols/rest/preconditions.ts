import type { Condition } from '../../kv/atomic/updates.js';
import { type EntityTags, entityTagsIn } from '../../net/http/entity-tags.js';
import { JSON_HEADERS, type Reply } from '../../net/http/reply.js';
import type { Request } from '../../net/http/route.js';

type Headers = Request['headers'];
type Versions = number[] | 'any';

const VERSION = /^[1-9]\d{0,15}$/;
/** No entry has this version. */
const NO_VERSION = 0;
/** A 304 repeats the Vary of the value that it stands for. */
const VARY = ['Vary', 'Accept'];

/** Races are ordinary, so their losers do not pay for an Error and its stack. */
function failure(error: string): Reply {
  return { status: 412, headers: JSON_HEADERS, body: JSON.stringify({ error, code: 'PRECONDITION_FAILED' }) };
}

const NOT_MATCHED = failure('the key is absent or has a version that If-Match does not name');
const MATCHED = failure('the key exists, with a version that If-None-Match rules out');
const NOT_BOTH = failure('the key does not meet both If-Match and If-None-Match');
const LEASE_ENDED = failure(
  'the lease does not stand: it ran out or was given up, or the key was written, deleted or purged since it began',
);

const versionOf = (text: string): number => (VERSION.test(text) ? Number(text) : NO_VERSION);

const versionsOf = (tags: EntityTags | undefined): Versions | undefined => {
  if (!Array.isArray(tags)) return tags;
  return tags.length === 0 ? [NO_VERSION] : tags.map(versionOf);
};

/** Undefined for a plain read. */
export function readConditionOf(headers: Headers): Condition | undefined {
  const match = headers['if-match'];
  const noneMatch = headers['if-none-match'];
  if (match === undefined && noneMatch === undefined) return undefined;
  return {
    matches: versionsOf(entityTagsIn(match, 'If-Match')),
    matchesNone: versionsOf(entityTagsIn(noneMatch, 'If-None-Match')),
  };
}

/** Undefined for a plain write. */
export function writeConditionOf(headers: Headers): Condition | undefined {
  const condition = readConditionOf(headers);
  const lease = headers['x-cache-lease'];
  return lease === undefined ? condition : { ...condition, lease: versionOf(lease) };
}

/** The reply that takes the place of a value with this version, if the condition rules it out. */
export function readRefusal({ matches, matchesNone }: Condition, version: number): Reply | undefined {
  if (matches && matches !== 'any' && !matches.includes(version)) return NOT_MATCHED;
  if (matchesNone === 'any' || matchesNone?.includes(version)) return { status: 304, headers: VARY, body: '', version };
  return undefined;
}

export function writeRefusal({ matches, matchesNone, lease }: Condition): Reply {
  if (lease !== undefined && !matches) return LEASE_ENDED;
  if (matches && matchesNone) return NOT_BOTH;
  return matches ? NOT_MATCHED : MATCHED;
}
