import { UnavailableError } from '../../base/errors.js';
import type { Keyspace } from '../../kv/rules.js';
import type { KeyRevision, KeyWrite, Values } from '../../kv/service.js';
import { badRequest, HttpError } from '../../net/http/errors.js';
import { queryParameter } from '../../net/http/query.js';
import { versionedReply } from '../../net/http/reply.js';
import type { WholeRoute } from '../../net/http/route.js';
import { labelsOf, setType } from '../../protocols/rest/entry-type.js';
import { filterIn, listKeys } from '../../protocols/rest/list-keys.js';
import { beginAtomic, keyInQuery, keyspaceIn, tagsInHeader } from '../../protocols/rest/parameters.js';
import { readConditionOf, writeRefusal } from '../../protocols/rest/preconditions.js';
import { CACHE_PREFIX } from '../../protocols/rest/single-key.js';
import { ttlMsOf } from '../../protocols/rest/ttl.js';
import { type KeyDetails, type KeyList, TAG_PURGED_STATUS } from './types.js';

const TAG_PURGED = 'a tag that you added was purged after this value was written, so adding it would delete the key';

/** A browser resolves `.` and `..` in a path however they are encoded, so the console's keys travel in the query. */
export function withKeyInQuery(route: WholeRoute): WholeRoute {
  return {
    ...route,
    handle(request, caller) {
      request.path = CACHE_PREFIX + encodeURIComponent(keyInQuery(request.query));
      return route.handle(request, caller);
    },
  };
}

/**
 * Takes what a PUT with `If-Match` takes, but keeps the deadline without a `ttl`, the tags without `X-Cache-Tags`, and
 * the value with `keep=value`. The page cannot do that itself: a new TTL leaves the version as it is.
 */
export function editRoute(values: Values, valueBytesMax: number): WholeRoute {
  return {
    method: 'PATCH',
    path: '/console/api/value',
    scope: 'write',
    metric: 'put',
    body: 'value',
    async handle(request, caller) {
      const { query, headers } = request;
      const key = keyInQuery(query);
      const matches = readConditionOf(headers)?.matches;
      if (!Array.isArray(matches) || matches.length !== 1) throw badRequest('an edit needs If-Match with one ETag');
      beginAtomic(request);
      const tags = headers['x-cache-tags'] === undefined ? undefined : tagsInHeader(headers['x-cache-tags']);
      const change: KeyRevision = { key, ttlMs: ttlMsOf(request), tags };
      if (queryParameter(query, 'keep') !== 'value') {
        const write: KeyWrite = { key, value: request.body, ttlMs: 0, tags: [] };
        setType(write, headers['x-cache-type'] ?? '', valueBytesMax);
        change.value = write.value as Uint8Array;
        change.isHash = write.isHash;
      }
      const version = await values.revise(keyspaceIn(query, caller), change, matches[0]);
      if (version === undefined) return writeRefusal({ matches });
      if (version === 'tag purged') throw new HttpError(TAG_PURGED_STATUS, 'BAD_REQUEST', TAG_PURGED);
      return versionedReply(JSON.stringify({ key, stored: true }), version);
    },
  };
}

/** People paste keys that look like globs, and with spaces around them. Those spaces go if nothing matches with them. */
export async function searchKeys(values: Values, nodeId: string, caller: Keyspace, query: string): Promise<KeyList> {
  let filter = { ...filterIn(query), isAlsoText: true };
  let page = await listKeys(values, nodeId, caller, query, filter);
  const trimmed = { ...filter, pattern: filter.pattern.trim(), tag: filter.tag?.trim() || filter.tag };
  if (page.total_matched === 0 && (trimmed.pattern !== filter.pattern || trimmed.tag !== filter.tag)) {
    filter = trimmed;
    page = await listKeys(values, nodeId, caller, query, filter);
  }
  const keyspace = keyspaceIn(query, caller);
  const keys = await Promise.all(page.keys.map((key) => detailsOf(values, keyspace, key)));
  return { ...page, keys, searched: filter.tag ?? filter.pattern };
}

export async function detailsOf(values: Values, keyspace: Keyspace, key: string): Promise<KeyDetails> {
  const owners = values.owners(keyspace, key);
  try {
    const found = await values.head(keyspace, key, 'quorum');
    if (found === undefined) return { key, state: 'absent', owners };
    const { size, ttlMs, version, origin, meta } = found;
    return {
      key,
      state: 'live',
      size,
      ttlMs: ttlMs || undefined,
      version,
      origin,
      ...labelsOf(meta),
      owners,
    };
  } catch (error) {
    if (error instanceof UnavailableError) return { key, state: 'unknown', owners };
    throw error;
  }
}
