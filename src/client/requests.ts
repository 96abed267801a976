// The calls that have routes of their own.
import type { Answer } from './endpoint.js';
import { badReply, badRequest } from './errors.js';
import { checkKey, tagsIn, type WriteOptions, wholeMs } from './options.js';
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
  jsonOf<Record<string, unknown>>(answer, done ? flag : 'code');
  return done;
}

/** A proxy that compresses may have made the ETag weak. */
function versionIn({ headers }: Answer): number {
  const digits = /"(\d+)/.exec(headers.etag ?? '')?.[1];
  if (digits === undefined) throw badReply();
  return Number(digits);
}

/** Leaves out the durations that are missing or 0. */
export function pathOf(route: string, key: string, durations: Record<string, number | undefined>, by?: number): string {
  checkKey(key);
  const query = new URLSearchParams(by === undefined ? {} : { by: String(by) });
  for (const [name, ms = 0] of Object.entries(durations)) {
    if (wholeMs(name, ms) > 0) query.set(name, `${Math.ceil(ms)}ms`);
  }
  return `/v1/${route}/${encodeURIComponent(key)}${query.size > 0 ? `?${query}` : ''}`;
}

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
    request: { method: 'PUT', path: pathOf('cache', key, { ttl: options.ttl }), headers, body },
    safety: 'once',
    statuses: [200, 412],
    interpret: (answer) => (isDone(answer, 'stored') ? versionIn(answer) : undefined),
  };
}

export function deleteIf(key: string, condition: Condition): Single<boolean> {
  return {
    request: { method: 'DELETE', path: pathOf('cache', key, {}), headers: condition },
    safety: 'once',
    statuses: [200, 412],
    interpret: (answer) => isDone(answer, 'deleted'),
  };
}

export type LeaseAnswer =
  { state: 'found'; bytes: Buffer } | { state: 'granted'; id: string; ttl: number } | { state: 'busy' };

/** Safe to repeat: a lease whose answer was lost only runs out. */
export function takeLease(key: string, wait: number | undefined, ttl: number | undefined): Single<LeaseAnswer> {
  return {
    request: { method: 'POST', path: pathOf('lease', key, { wait, ttl }), waitMs: Math.ceil(wait ?? 0) },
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
