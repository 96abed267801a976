import type { Limiter } from '../../base/limiter.js';
import type { Condition } from '../../kv/atomic/updates.js';
import type { Values } from '../../kv/service.js';
import type { Consistency, Found } from '../../kv/types.js';
import { LargeReply } from '../../net/http/large-reply.js';
import type { ParsedRequest, Reply } from '../../net/http/operation.js';
import { JSON_HEADERS } from '../../net/http/reply.js';
import { base64Of, entryFields } from './envelope.js';
import { readRefusal } from './preconditions.js';

/** A value up to this size needs no permit. */
export const FREE_VALUE_BYTES = 64 * 1024;
/** The value, its base64, and that again on its way into the socket. */
const JSON_COPIES = 4;
const ACCEPTS_JSON = /application\/json/i;

export const BYTES_HEADERS = ['Content-Type', 'application/octet-stream'];
// Misses are ordinary, so they do not pay for an Error and its stack.
export const MISS: Reply = { status: 404, headers: JSON_HEADERS, body: '{"error":"key not found","code":"NOT_FOUND"}' };

export interface Wanted {
  tenant: string;
  key: string;
  consistency: Consistency;
  asJson: boolean;
  condition: Condition | undefined;
  /** The reply if the key is absent. */
  miss: Reply;
}

/** Makes the reply of what a read of up to `FREE_VALUE_BYTES` found. */
export type ValueReply = (wanted: Wanted, found: Found | undefined) => Reply;

export function acceptsJson({ accept }: ParsedRequest['headers']): boolean {
  return accept !== undefined && ACCEPTS_JSON.test(accept);
}

export function createValueReply(values: Values, nodeId: string, replies: Limiter): ValueReply {
  const nodeField = `"node":${JSON.stringify(nodeId)}`;

  const valueReply: ValueReply = (wanted, found) => {
    if (found === undefined) return wanted.miss;
    const { version, value } = found;
    const refusal = wanted.condition && readRefusal(wanted.condition, version);
    if (refusal) return refusal;
    if (value === undefined && found.size > 0) return largeReply(wanted, found.size);
    if (!wanted.asJson) return { status: 200, headers: BYTES_HEADERS, body: value ?? '', version };
    const fields = entryFields(found, values.owners(wanted.tenant, wanted.key));
    const body = `{"key":${JSON.stringify(wanted.key)},"value":"${base64Of(value)}",${fields},${nodeField}}`;
    return { status: 200, headers: JSON_HEADERS, body, version };
  };

  /** Reads afresh once it has the memory. The slack lets a value that keeps growing be caught. */
  function largeReply(wanted: Wanted, size: number): Reply {
    const bytesMax = Math.ceil(size * 1.125);
    return new LargeReply(replies, wanted.tenant, wanted.asJson ? JSON_COPIES * bytesMax : bytesMax, async () =>
      valueReply(wanted, await values.read(wanted.tenant, wanted.key, wanted.consistency, bytesMax)),
    );
  }

  return valueReply;
}
