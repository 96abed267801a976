import { DrainingError } from '../cache/draining.js';
import type { Lookups } from '../cache/usage.js';
import type { Values } from '../cache/values.js';
import { type HttpError, toHttpError } from '../http/errors.js';
import type { Reply } from '../http/operation.js';
import { jsonReply } from '../http/reply.js';
import type { Turns } from '../http/turns.js';
import type { Log } from '../store/runtime.js';
import { BatchGet } from './batch-get.js';
import { type BatchItem, parseKeys, parsePuts } from './batch-request.js';
import { ownersJson } from './envelope.js';
import type { Handler } from './handler.js';
import { consistencyOf } from './parameters.js';

const WRITES_AT_ONCE = 1000;
const READ_BYTES_MAX = 32 * 1024 * 1024;

export interface BatchOptions {
  values: Values;
  nodeId: string;
  valueBytesMax: number;
  replies: Turns;
  lookups: Lookups;
  log: Log;
}

export function batchHandlers(options: BatchOptions): Record<'get' | 'put' | 'delete', Handler> {
  const { values, nodeId, valueBytesMax, replies, log } = options;
  const readBytesMax = Math.max(Math.min(READ_BYTES_MAX, 2 * replies.capacityBytes), valueBytesMax);
  const ending = `],"node":${JSON.stringify(nodeId)}}`;
  const getContext = { values, replies, lookups: options.lookups, readBytesMax, ending };
  const reply = (results: string[]): Reply => jsonReply(`{"results":[${results.join(',')}${ending}`);

  /** Gives the failures by key. Of the items for one key only the last is sent, since they would race each other. */
  async function changeAll<Item extends BatchItem>(
    items: readonly Item[],
    change: (item: Item) => Promise<unknown>,
  ): Promise<Map<string, HttpError>> {
    if (values.draining) throw new DrainingError();
    const lastByKey = new Map<string, Item>();
    for (const item of items) if (item.fault === undefined) lastByKey.set(item.key, item);
    const changes = [...lastByKey.values()];
    const failures = new Map<string, HttpError>();
    const attempt = (item: Item): Promise<unknown> =>
      change(item).catch((error: unknown) => failures.set(item.key, toHttpError(error, log)));
    for (let start = 0; start < changes.length; start += WRITES_AT_ONCE) {
      await Promise.all(changes.slice(start, start + WRITES_AT_ONCE).map(attempt));
    }
    // A client that looks only at the status must not take a batch of nothing but failures for a success.
    if (failures.size > 0 && failures.size === changes.length) throw failures.get(changes[0].key);
    return failures;
  }

  function changeResult(
    tenant: string,
    { key, fault }: BatchItem,
    failure: HttpError | undefined,
    flag: 'stored' | 'deleted',
    bytes: number,
  ): string {
    if (fault !== undefined) return JSON.stringify({ key, [flag]: false, error: fault, code: 'BAD_REQUEST' });
    if (failure !== undefined)
      return JSON.stringify({ key, [flag]: false, error: failure.message, code: failure.code });
    const size = bytes === 0 ? '' : `"bytes":${bytes},`;
    return `{"key":${JSON.stringify(key)},"${flag}":true,${size}"owners":${ownersJson(values.owners(tenant, key))}}`;
  }

  return {
    get: ({ query, body }, { tenant }) => {
      const consistency = consistencyOf(query);
      return new BatchGet(getContext, tenant, parseKeys(body), consistency).reply();
    },

    async put({ query, body }, { tenant }) {
      const consistency = consistencyOf(query);
      const items = parsePuts(body);
      const failures = await changeAll(items, ({ key, value, ttlMs }) =>
        values.write(tenant, key, value, ttlMs, consistency),
      );
      return reply(
        items.map((item) => changeResult(tenant, item, failures.get(item.key), 'stored', item.value.length)),
      );
    },

    async delete({ query, body }, { tenant }) {
      const consistency = consistencyOf(query);
      const items = parseKeys(body);
      const failures = await changeAll(items, ({ key }) => values.delete(tenant, key, consistency));
      return reply(items.map((item) => changeResult(tenant, item, failures.get(item.key), 'deleted', 0)));
    },
  };
}
