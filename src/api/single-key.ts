import type { Lookups } from '../cache/usage.js';
import type { Values } from '../cache/values.js';
import { LargeReply } from '../http/large-reply.js';
import type { Reply } from '../http/operation.js';
import { headerText, headReply, JSON_HEADERS, jsonReply } from '../http/reply.js';
import type { Turns } from '../http/turns.js';
import type { Consistency, Found } from '../replication/types.js';
import { base64Of, entryFields, expiresAt, lastUpdated, ownersJson, wholeTtlMs } from './envelope.js';
import type { Handler } from './handler.js';
import { consistencyOf, keyInPath, ttlMsOf } from './parameters.js';

export const CACHE_PREFIX = '/v1/cache/';
export const OWNERS_PREFIX = '/v1/owners/';

/** A value up to this size needs no turn. */
const FREE_VALUE_BYTES = 64 * 1024;
/** The value, its base64, and that again on its way into the socket. */
const JSON_COPIES = 4;

const BYTES_HEADERS = ['Content-Type', 'application/octet-stream'];
const ACCEPTS_JSON = /application\/json/i;
// Misses are ordinary, so they do not pay for an Error and its stack.
const MISS: Reply = { status: 404, headers: JSON_HEADERS, body: '{"error":"key not found","code":"NOT_FOUND"}' };

export function singleKeyHandlers(
  values: Values,
  nodeId: string,
  replies: Turns,
  lookups: Lookups,
): Record<'get' | 'head' | 'put' | 'delete' | 'owners', Handler> {
  const nodeField = `"node":${JSON.stringify(nodeId)}`;
  const placeFields = (tenant: string, key: string): string =>
    `${nodeField},"owners":${ownersJson(values.owners(tenant, key))}`;

  function valueReply(tenant: string, key: string, level: Consistency, asJson: boolean, found?: Found): Reply {
    if (found === undefined) return MISS;
    if (found.value === undefined && found.size > 0) return largeReply(tenant, key, level, asJson, found.size);
    if (!asJson) return { status: 200, headers: BYTES_HEADERS, body: found.value ?? '' };
    const fields = entryFields(found, values.owners(tenant, key));
    return jsonReply(`{"key":${JSON.stringify(key)},"value":"${base64Of(found.value)}",${fields},${nodeField}}`);
  }

  /** Reads afresh when its turn comes. The slack lets a value that keeps growing be caught. */
  function largeReply(tenant: string, key: string, level: Consistency, asJson: boolean, size: number): Reply {
    const bytesMax = Math.ceil(size * 1.125);
    return new LargeReply(replies, asJson ? JSON_COPIES * bytesMax : bytesMax, async () =>
      valueReply(tenant, key, level, asJson, await values.read(tenant, key, level, bytesMax)),
    );
  }

  return {
    async get({ path, query, headers }, { tenant }) {
      const key = keyInPath(path, CACHE_PREFIX);
      const consistency = consistencyOf(query);
      const asJson = headers.accept !== undefined && ACCEPTS_JSON.test(headers.accept);
      const found = await values.read(tenant, key, consistency, FREE_VALUE_BYTES);
      if (found) lookups.hits++;
      else lookups.misses++;
      return valueReply(tenant, key, consistency, asJson, found);
    },

    async head({ path, query }, { tenant }) {
      const key = keyInPath(path, CACHE_PREFIX);
      const found = await values.head(tenant, key, consistencyOf(query));
      if (found === undefined) return MISS;
      const headers = [...BYTES_HEADERS];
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

    async put({ path, query, body }, { tenant }) {
      const key = keyInPath(path, CACHE_PREFIX);
      const ttlMs = ttlMsOf(query);
      await values.write(tenant, key, body, ttlMs, consistencyOf(query));
      const fields = `${ttlMs === 0 ? '' : `"ttl_ms":${ttlMs},`}"bytes":${body.length}`;
      return jsonReply(`{"key":${JSON.stringify(key)},"stored":true,${fields},${placeFields(tenant, key)}}`);
    },

    async delete({ path, query }, { tenant }) {
      const key = keyInPath(path, CACHE_PREFIX);
      await values.delete(tenant, key, consistencyOf(query));
      return jsonReply(`{"key":${JSON.stringify(key)},"deleted":true,${placeFields(tenant, key)}}`);
    },

    owners({ path }, { tenant }) {
      const key = keyInPath(path, OWNERS_PREFIX);
      return jsonReply(`{"key":${JSON.stringify(key)},${placeFields(tenant, key)}}`);
    },
  };
}
