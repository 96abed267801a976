import { NO_TAGS } from '../../kv/metadata.js';
import type { Keyspace } from '../../kv/rules.js';
import type { KeyWrite, Values } from '../../kv/service.js';
import { headerText, headReply, jsonReply, type Reply } from '../../net/http/reply.js';
import type { Handler, Request } from '../../net/http/route.js';
import { setType } from './entry-type.js';
import { expiresAt, lastUpdated, ownersJson, wholeTtlMs } from './envelope.js';
import { beginAtomic, consistencyOf, keyOf, keyspaceIn, tagsInHeader } from './parameters.js';
import { readConditionOf, readRefusal, writeConditionOf, writeRefusal } from './preconditions.js';
import { ttlMsOf } from './ttl.js';
import { acceptsJson, BYTES_HEADERS, MISS, replyWithValue, withLabels } from './value-reply.js';
import { writtenReplies } from './written-reply.js';

export const CACHE_PREFIX = '/v1/cache/';
const OWNERS_PREFIX = '/v1/owners/';

export function singleKeyHandlers(
  values: Values,
  nodeId: string,
  valueBytesMax: number,
): Record<'get' | 'head' | 'put' | 'delete' | 'owners', Handler> {
  const nodeField = `"node":${JSON.stringify(nodeId)}`;
  const writtenReply = writtenReplies(nodeId);
  const placeFields = (ownerIds: readonly string[]): string => `${nodeField},"owners":${ownersJson(ownerIds)}`;

  function write(request: Request, caller: Keyspace, change: KeyWrite): Promise<Reply> | undefined {
    const keyspace = keyspaceIn(request.query, caller);
    const condition = writeConditionOf(request.headers);
    if (condition) {
      return values
        .writeIf(keyspace, change, condition, beginAtomic(request))
        .then((version) =>
          version === undefined
            ? writeRefusal(condition)
            : writtenReply(change, version, values.owners(keyspace, change.key)),
        );
    }
    values.writeMany(keyspace, [change], consistencyOf(request.query), {
      written: (_index, version, ownerIds) => request.respond(writtenReply(change, version, ownerIds)),
      fail: (_index, error) => request.fail(error),
      done() {},
    });
    return undefined;
  }

  return {
    get(request, caller) {
      const { query, headers, ticket } = request;
      const key = keyOf(request, CACHE_PREFIX);
      const consistency = consistencyOf(query);
      const condition = readConditionOf(headers);
      const asJson = acceptsJson(headers);
      const keyspace = keyspaceIn(query, caller);
      const wanted = { values, nodeId, ticket, keyspace, key, consistency, asJson, condition, miss: MISS };
      replyWithValue(wanted, 'get', request);
      return undefined;
    },

    async head(request, caller) {
      const key = keyOf(request, CACHE_PREFIX);
      const condition = readConditionOf(request.headers);
      const found = await values.head(keyspaceIn(request.query, caller), key, consistencyOf(request.query));
      if (found === undefined) return MISS;
      const refusal = condition && readRefusal(condition, found.version);
      if (refusal) return refusal;
      const headers = [...BYTES_HEADERS, 'ETag', `"${found.version}"`];
      headers.push('X-Cache-Version', String(found.version));
      headers.push('X-Cache-Origin', headerText(found.origin));
      headers.push('X-Cache-Last-Updated', String(lastUpdated(found.version)));
      headers.push('X-Cache-Owners', found.ownerIds.map(headerText).join(','));
      headers.push('X-Cache-Node', headerText(nodeId));
      if (found.ttlMs > 0) {
        headers.push('X-Cache-Ttl-Ms', String(wholeTtlMs(found.ttlMs)));
        headers.push('X-Cache-Expires-At', String(expiresAt(found.ttlMs)));
      }
      return headReply(200, withLabels(headers, found.meta), found.size);
    },

    put(request, caller) {
      const { headers, body } = request;
      const key = keyOf(request, CACHE_PREFIX);
      const tags = tagsInHeader(headers['x-cache-tags']);
      const change = { key, value: body, ttlMs: ttlMsOf(request) ?? 0, tags };
      setType(change, headers['x-cache-type'] ?? '', valueBytesMax);
      return write(request, caller, change);
    },

    delete: (request, caller) =>
      write(request, caller, { key: keyOf(request, CACHE_PREFIX), value: null, ttlMs: 0, tags: NO_TAGS }),

    owners(request, caller) {
      const key = keyOf(request, OWNERS_PREFIX);
      return jsonReply(
        `{"key":${JSON.stringify(key)},${placeFields(values.owners(keyspaceIn(request.query, caller), key))}}`,
      );
    },
  };
}
