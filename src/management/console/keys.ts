import { keyFault } from '../../api/parameters.js';
import { CACHE_PREFIX } from '../../api/single-key.js';
import type { Values } from '../../cache/values.js';
import { badRequest } from '../../http/errors.js';
import type { Operation } from '../../http/operation.js';
import { queryParameter } from '../../http/query.js';
import { UnavailableError } from '../../replication/types.js';
import type { KeyDetails } from './types.js';

export function keyInQuery(query: string): string {
  const key = queryParameter(query, 'key') ?? '';
  const fault = keyFault(key);
  if (fault !== undefined) throw badRequest(fault);
  return key;
}

/** A browser resolves `.` and `..` in a path however they are encoded, so the console's keys travel in the query. */
export function withKeyInQuery(operation: Operation): Operation {
  return async (request) =>
    operation({ ...request, path: CACHE_PREFIX + encodeURIComponent(keyInQuery(request.query)) });
}

export async function detailsOf(values: Values, tenant: string, key: string): Promise<KeyDetails> {
  const owners = values.owners(tenant, key);
  try {
    const found = await values.head(tenant, key, 'quorum');
    if (found === undefined) return { key, state: 'absent', owners };
    const { size, ttlMs, version, origin } = found;
    return { key, state: 'live', size, ttlMs, version, origin, owners };
  } catch (error) {
    if (error instanceof UnavailableError) return { key, state: 'unknown', owners };
    throw error;
  }
}
