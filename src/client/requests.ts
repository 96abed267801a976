// The calls that have routes of their own.
import type { Answer, Request } from './endpoint.js';
import { badReply, badRequest, errorOf } from './errors.js';
import { isPlain, keyTarget, pathTarget } from './key-target.js';
import { checkKey, lifeMs, tagsIn, type WriteOptions, wholeMs } from './options.js';
import type { Single } from './scheduler.js';

export type Condition = Record<string, string>;

export const IF_ABSENT: Condition = { 'if-none-match': '*' };
export const ifLeased = (lease: string): Condition => ({ 'x-cache-lease': lease });

export function ifVersion(version: number): Condition {
  if (!Number.isSafeInteger(version) || version < 0) throw badRequest('a version must be one that the cache gave');
  return { 'if-match': `"${version}"` };
}

/** `field` is one that a node always gives. Without it, a proxy or another server has answered. */
export function jsonOf<Body>({ body }: Answer, field: keyof Body): Body {
  let cause: unknown;
  try {
    const json = JSON.parse(body.toString());
    if (field in json) return json;
  } catch (error) {
    cause = error;
  }
  throw badReply(cause);
}

/** Whether the node did what was asked, as its answer's `flag` says, or else gave one of the route's refusals. */
export function isDone(answer: Answer, flag: 'stored' | 'deleted' | 'touched' | 'purged'): boolean {
  const done = answer.status === 200;
  const { error } = jsonOf<Record<string, unknown>>(answer, done ? flag : 'code');
  // A wrong URL gives 404 too, and must not pass for an absent key.
  if (answer.status === 404 && error !== 'key not found') throw errorOf(answer);
  return done;
}

/** A proxy that compresses may have made the ETag weak. */
function versionIn({ headers }: Answer): number {
  const digits = /"(\d+)/.exec(headers.etag ?? '')?.[1];
  if (digits === undefined) throw badReply();
  return Number(digits);
}

/** Where a request for one key goes. It leaves out the parameters that are undefined. */
export function targetOf(
  route: string,
  key: string,
  parameters: Record<string, string | number | undefined> = {},
): Pick<Request, 'path' | 'fallback'> {
  checkKey(key);
  const query = Object.entries(parameters)
    .flatMap(([name, value]) => (value === undefined ? [] : `${name}=${value}`))
    .join('&');
  const path = keyTarget(`/v1/${route}`, key, query);
  return { path, fallback: isPlain(key) ? undefined : { key, path: pathTarget(`/v1/${route}`, key, query) } };
}

/** Nothing for 0. */
export const durationOf = (ms: number): string | undefined => (ms === 0 ? undefined : `${ms}ms`);

/** Gives the new version, or nothing if the condition did not hold. */
export function putIf(
  key: string,
  body: Buffer | string,
  condition: Condition,
  options: WriteOptions,
): Single<number | undefined> {
  const tags = tagsIn(options)?.map(encodeURIComponent).join(',');
  const headers = tags === undefined ? condition : { ...condition, 'x-cache-tags': tags };
  return {
    request: { method: 'PUT', ...targetOf('cache', key, { ttl: durationOf(lifeMs(options.ttl)) }), headers, body },
    safety: 'once',
    statuses: [200, 412],
    interpret: (answer) => (isDone(answer, 'stored') ? versionIn(answer) : undefined),
  };
}

export function deleteIf(key: string, condition: Condition): Single<boolean> {
  return {
    request: { method: 'DELETE', ...targetOf('cache', key), headers: condition },
    safety: 'once',
    statuses: [200, 412],
    interpret: (answer) => isDone(answer, 'deleted'),
  };
}

export type LeaseAnswer =
  { state: 'found'; bytes: Buffer } | { state: 'granted'; id: string; ttl: number } | { state: 'busy' };

/** Safe to repeat: a lease whose answer was lost only runs out. */
export function takeLease(key: string, wait = 0, ttl = 0): Single<LeaseAnswer> {
  const times = { wait: durationOf(wholeMs('wait', wait)), ttl: durationOf(wholeMs('ttl', ttl)) };
  return {
    request: { method: 'POST', ...targetOf('lease', key, times), waitMs: Math.ceil(wait) },
    safety: 'read',
    statuses: [200, 201, 409],
    interpret(answer) {
      if (answer.status === 200) return { state: 'found', bytes: answer.body };
      if (answer.status === 409) return { state: 'busy' };
      const { lease, ttl_ms } = jsonOf<{ lease: string; ttl_ms: number }>(answer, 'lease');
      return { state: 'granted', id: lease, ttl: ttl_ms };
    },
  };
}

/** Safe to repeat, and a lease that has already ended needs nothing more. */
export function giveUpLease(key: string, lease: string): Single<void> {
  return { ...deleteIf(key, ifLeased(lease)), safety: 'read', interpret: () => undefined };
}
