import type { KeyFilter } from '../../kv/listing/filter.js';
import { PatternError } from '../../kv/listing/glob.js';
import { isTooLong, KEY_CHARACTERS_MAX, type Keyspace } from '../../kv/rules.js';
import type { Values } from '../../kv/service.js';
import { badRequest } from '../../net/http/errors.js';
import { queryParameter } from '../../net/http/query.js';
import { consistencyOf, integerOf, keyspaceIn } from './parameters.js';

const PAGE_KEYS = { usual: 100, most: 500, mostAfterKey: 10_000 };
const MATCHED_KEYS = { usual: 10_000, most: 50_000 };

export interface KeyListing {
  keys: string[];
  next_cursor: string;
  total_matched: number;
  truncated: boolean;
  node: string;
  partial_nodes: string[] | undefined;
  /** As they were asked for. The first release ignores both, and this tells its answer apart. */
  prefix: string | undefined;
  tag: string | undefined;
}

export function filterIn(query: string): KeyFilter {
  const pattern = queryParameter(query, 'q') ?? '';
  if (isTooLong(pattern)) throw badRequest(`q is longer than ${KEY_CHARACTERS_MAX} characters`);
  return { pattern, prefix: queryParameter(query, 'prefix'), tag: queryParameter(query, 'tag') };
}

export async function listKeys(
  values: Values,
  nodeId: string,
  caller: Keyspace,
  query: string,
  filter = filterIn(query),
): Promise<KeyListing> {
  const after = queryParameter(query, 'after');
  if (after !== undefined && isTooLong(after))
    throw badRequest(`after is longer than ${KEY_CHARACTERS_MAX} characters`);
  const limitMax = after === undefined ? PAGE_KEYS.most : PAGE_KEYS.mostAfterKey;
  const offset = integerOf(query, 'cursor', 0) ?? 0;
  const limit = Math.min(integerOf(query, 'limit', 1) ?? PAGE_KEYS.usual, limitMax);
  const max = Math.min(integerOf(query, 'max', 1) ?? MATCHED_KEYS.usual, MATCHED_KEYS.most);
  const { keys, matched, truncated, partialNodes } = await values
    .list(keyspaceIn(query, caller), { ...filter, after, offset, limit, max, consistency: consistencyOf(query) })
    .catch((error: unknown) => {
      throw error instanceof PatternError ? badRequest(`q is malformed: ${error.message}`) : error;
    });
  return {
    keys,
    next_cursor: offset + keys.length < matched ? String(offset + keys.length) : '',
    total_matched: matched,
    truncated,
    node: nodeId,
    partial_nodes: partialNodes.length > 0 ? partialNodes : undefined,
    prefix: filter.prefix,
    tag: filter.tag,
  };
}
