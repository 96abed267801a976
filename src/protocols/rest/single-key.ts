import type { Lookups } from '../../artifacts/usage.js';
import { type Condition, type Content, replaceIf } from '../../kv/atomic/updates.js';
import { NO_TAGS } from '../../kv/metadata.js';
import type { Values } from '../../kv/service.js';
import { headerText, headReply, jsonReply, versionedReply } from '../../net/http/reply.js';
import { expiresAt, lastUpdated, ownersJson, wholeTtlMs } from './envelope.js';
import type { Handler } from './handler.js';
import { consistencyOf, keyInPath, requireMajority, tagsInHeader, ttlMsOf } from './parameters.js';
import { readConditionOf, readRefusal, writeConditionOf, writeRefusal } from './preconditions.js';
import { acceptsJson, BYTES_HEADERS, FREE_VALUE_BYTES, MISS, type ValueReply } from './value-replies.js';

export const CACHE_PREFIX = '/v1/cache/';
const OWNERS_PREFIX = '/v1/owners/';

export function singleKeyHandlers(
  values: Values,
  nodeId: string,
  valueReply: ValueReply,
  lookups: Lookups,
): Record<'get' | 'head' | 'put' | 'delete' | 'owners', Handler> {
  const nodeField = `"node":${JSON.stringify(nodeId)}`;
  const placeFields = (tenant: string, key: string): string =>
    `${nodeField},"owners":${ownersJson(values.owners(tenant, key))}`;

  function writeIf(
    tenant: string,
    key: string,
    query: string,
    condition: Condition,
    content?: Content,
  ): Promise<number | undefined> {
    requireMajority(query);
    return values.update(tenant, key, replaceIf(condition, content));
  }

  return {
    async get({ path, query, headers }, { tenant }) {
      const key = keyInPath(path, CACHE_PREFIX);
      const consistency = consistencyOf(query);
      const condition = readConditionOf(headers);
      let found = condition && (await values.head(tenant, key, consistency));
      if (!condition || (found && !readRefusal(condition, found.version))) {
        found = await values.read(tenant, key, consistency, FREE_VALUE_BYTES);
      }
      if (found) lookups.hits++;
      else lookups.misses++;
      return valueReply({ tenant, key, consistency, asJson: acceptsJson(headers), condition, miss: MISS }, found);
    },

    async head(request, { tenant }) {
      const key = keyInPath(request.path, CACHE_PREFIX);
      const condition = readConditionOf(request.headers);
      const found = await values.head(tenant, key, consistencyOf(request.query));
      if (found === undefined) return MISS;
      const refusal = condition && readRefusal(condition, found.version);
      if (refusal) return refusal;
      const headers = [...BYTES_HEADERS, 'ETag', `"${found.version}"`];
      headers.push('X-Cache-Version', String(found.version));
      headers.push('X-Cache-Origin', headerText(found.origin));
      headers.push('X-Cache-Last-Updated', lastUpdated(found.version));
      headers.push('X-Cache-Owners', values.owners(tenant, key).map(headerText).join(','));
      headers.push('X-Cache-Node', headerText(nodeId));
      if (found.ttlMs !== undefined) {
        headers.push('X-Cache-Ttl-Ms', String(wholeTtlMs(found.ttlMs)), 'X-Cache-Expires-At', expiresAt(found.ttlMs));
      }
      return headReply(200, headers, found.size);
    },

    async put({ path, query, headers, body }, { tenant }) {
      const key = keyInPath(path, CACHE_PREFIX);
      const ttlMs = ttlMsOf(query);
      const tags = tagsInHeader(headers['x-cache-tags']) ?? NO_TAGS;
      const condition = writeConditionOf(headers);
      const version = await (condition
        ? writeIf(tenant, key, query, condition, { value: body, ttlMs, tags })
        : values.write(tenant, key, body, ttlMs, consistencyOf(query), tags));
      if (version === undefined) return writeRefusal(condition as Condition);
      const fields = `${ttlMs === 0 ? '' : `"ttl_ms":${ttlMs},`}"bytes":${body.length}`;
      return versionedReply(
        `{"key":${JSON.stringify(key)},"stored":true,${fields},${placeFields(tenant, key)}}`,
        version,
      );
    },

    async delete({ path, query, headers }, { tenant }) {
      const key = keyInPath(path, CACHE_PREFIX);
      const condition = writeConditionOf(headers);
      if (!condition) await values.delete(tenant, key, consistencyOf(query));
      else if ((await writeIf(tenant, key, query, condition)) === undefined) return writeRefusal(condition);
      return jsonReply(`{"key":${JSON.stringify(key)},"deleted":true,${placeFields(tenant, key)}}`);
    },

    owners({ path }, { tenant }) {
      const key = keyInPath(path, OWNERS_PREFIX);
      return jsonReply(`{"key":${JSON.stringify(key)},${placeFields(tenant, key)}}`);
    },
  };
}
