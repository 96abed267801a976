import { UnavailableError } from '../../base/errors.js';
import type { Keyspace } from '../../kv/rules.js';
import type { Values } from '../../kv/service.js';
import type { WholeRoute } from '../../net/http/route.js';
import { labelsOf } from '../../protocols/rest/entry-type.js';
import { keyInQuery } from '../../protocols/rest/parameters.js';
import { CACHE_PREFIX } from '../../protocols/rest/single-key.js';
import type { KeyDetails } from './types.js';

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
