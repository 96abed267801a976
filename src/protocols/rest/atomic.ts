import { systemRuntime } from '../../base/runtime.js';
import { COUNTER_MAX } from '../../kv/atomic/updates.js';
import { LEASE_TTL_MS_DEFAULT, LEASE_TTL_MS_MAX, LEASE_WAIT_MS_MAX } from '../../kv/limits.js';
import { readOrLease } from '../../kv/refill.js';
import type { Values } from '../../kv/service.js';
import { badRequest } from '../../net/http/errors.js';
import { requireScope } from '../../net/http/guard.js';
import { parseJson } from '../../net/http/json.js';
import { queryParameter } from '../../net/http/query.js';
import { JSON_HEADERS, jsonReply, type Reply, versionedReply } from '../../net/http/reply.js';
import { type Handler, promised, type Request } from '../../net/http/route.js';
import { wholeTtlMs } from './envelope.js';
import { beginAtomic, durationMsOf, keyOf, keyspaceIn, tagsInHeader } from './parameters.js';
import { ttlMsOf } from './ttl.js';
import { acceptsJson, MISS, replyWithValue, type Wanted } from './value-reply.js';

const CONFLICT: Reply = {
  status: 409,
  headers: [...JSON_HEADERS, 'Retry-After', '1'],
  body: '{"error":"another caller is loading this key; ask again, or wait longer","code":"CONFLICT"}',
};

const COUNTER_FAULTS = {
  'not an integer': 'the value of this key is not an integer in decimal text; nothing was changed',
  overflow: `the counter would overflow its range, -${COUNTER_MAX} to ${COUNTER_MAX}; nothing was changed`,
};

export function atomicHandlers(values: Values, nodeId: string): Record<'incr' | 'touch' | 'lease' | 'purge', Handler> {
  return {
    async incr(request, caller) {
      const { query, headers } = request;
      const key = keyOf(request, '/v1/incr/');
      const consistency = beginAtomic(request);
      const counter = { key, ttlMs: ttlMsOf(request) ?? 0, tags: tagsInHeader(headers['x-cache-tags']) };
      const counted = await values.increment(keyspaceIn(query, caller), counter, stepOf(query), consistency);
      if ('refused' in counted) throw badRequest(COUNTER_FAULTS[counted.refused]);
      const left = counted.ttlMs > 0 ? `,"ttl_ms":${wholeTtlMs(counted.ttlMs)}` : '';
      return versionedReply(`{"key":${JSON.stringify(key)},"value":${counted.value}${left}}`, counted.revision);
    },

    async touch(request, caller) {
      const key = keyOf(request, '/v1/touch/');
      const consistency = beginAtomic(request);
      const ttlMs = ttlMsOf(request);
      if (ttlMs === undefined) throw badRequest('a touch needs ttl: a duration such as 30s, or 0 for no expiry');
      const version = await values.touch(keyspaceIn(request.query, caller), key, ttlMs, consistency);
      if (version === undefined) return MISS;
      return versionedReply(JSON.stringify({ key, touched: true, ttl_ms: ttlMs || undefined }), version);
    },

    async lease(request, identity) {
      const { query, headers, ticket } = request;
      const keyspace = keyspaceIn(query, requireScope(identity, 'read'));
      const key = keyOf(request, '/v1/lease/');
      const consistency = beginAtomic(request);
      const { ttlMs, waitMs } = leaseTimesOf(request);
      const asJson = acceptsJson(headers);
      const wanted: Wanted = {
        values,
        nodeId,
        ticket,
        keyspace,
        key,
        consistency,
        asJson,
        condition: undefined,
        miss: CONFLICT,
      };
      const hasLeft = (): boolean => request.hasLeft();
      // Those who wait for a lease have a limit of their own.
      const onWait = (): void => ticket.releaseWork();
      const read = async (isRepeat: boolean): Promise<Reply | undefined> => {
        const reply = await promised((responder) => replyWithValue(wanted, isRepeat ? 'again' : 'get', responder));
        return reply === CONFLICT ? undefined : reply;
      };
      const asked = { ttlMs, waitMs, consistency, hasLeft, onWait };
      const refill = await readOrLease(values, keyspace, key, asked, read, systemRuntime.nowMs);
      if (refill === 'held') return CONFLICT;
      if ('value' in refill) return refill.value;
      const body = JSON.stringify({ key, lease: String(refill.lease), ttl_ms: ttlMs });
      return { status: 201, headers: JSON_HEADERS, body };
    },

    async purge(request, caller) {
      const consistency = beginAtomic(request);
      await values.purge(keyspaceIn(request.query, caller), purgeTargetIn(request.body), consistency, caller);
      return jsonReply(JSON.stringify({ purged: true, node: nodeId }));
    },
  };
}

function stepOf(query: string): bigint {
  const text = queryParameter(query, 'by') ?? '1';
  if (/^-?\d+$/.test(text) && Number.isSafeInteger(Number(text))) return BigInt(text);
  throw badRequest(`by must be an integer from -${COUNTER_MAX} to ${COUNTER_MAX}`);
}

function leaseTimesOf(request: Request): { ttlMs: number; waitMs: number } {
  const ttlMs = ttlMsOf(request) ?? LEASE_TTL_MS_DEFAULT;
  const waitMs = durationMsOf(request.query, 'wait') ?? 0;
  if (ttlMs === 0 || ttlMs > LEASE_TTL_MS_MAX)
    throw badRequest(`the ttl of a lease must be above 0 and at most ${LEASE_TTL_MS_MAX / 1000}s`);
  if (waitMs > LEASE_WAIT_MS_MAX) throw badRequest(`wait must be at most ${LEASE_WAIT_MS_MAX / 1000}s`);
  return { ttlMs, waitMs };
}

export function purgeTargetIn(body: Uint8Array): { prefix: string } | { tag: string } {
  const { prefix = null, tag = null } = Object(parseJson(body));
  if ((prefix === null) === (tag === null))
    throw badRequest('the body must be a JSON object with exactly one of prefix and tag');
  // The service refuses empty text, and in the same words.
  const textOf = (value: unknown): string => (typeof value === 'string' ? value : '');
  return prefix === null ? { tag: textOf(tag) } : { prefix: textOf(prefix) };
}
