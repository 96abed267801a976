import type { Lookups } from '../../artifacts/usage.js';
import { DrainingError } from '../../base/errors.js';
import type { Limiter } from '../../base/limiter.js';
import type { Log } from '../../base/log.js';
import type { Values } from '../../kv/service.js';
import { type HttpError, toHttpError } from '../../net/http/errors.js';
import type { ParsedRequest, Reply } from '../../net/http/operation.js';
import { checkDeadline, withClock } from './batch-deadline.js';
import { type ChangeFlag, formatChooser } from './batch-formats.js';
import { BatchGet } from './batch-get.js';
import { acceptsMsgpack } from './batch-msgpack.js';
import { type BatchItem, parseKeys, parsePuts } from './batch-request.js';
import type { Handler } from './handler.js';
import { consistencyOf } from './parameters.js';

const WRITES_AT_ONCE = 1000;
const READ_BYTES_MAX = 32 * 1024 * 1024;

export interface BatchOptions {
  values: Values;
  nodeId: string;
  valueBytesMax: number;
  replies: Limiter;
  lookups: Lookups;
  log: Log;
}

export function batchHandlers(options: BatchOptions): Record<'get' | 'put' | 'delete', Handler> {
  const { values, nodeId, valueBytesMax, replies, log } = options;
  const readBytesMax = Math.max(Math.min(READ_BYTES_MAX, 2 * replies.capacity), valueBytesMax);
  const getContext = { values, replies, lookups: options.lookups, readBytesMax };
  const formatFor = formatChooser(nodeId);

  /** Gives the failures by key. Of the items for one key only the last is sent, since they would race each other. */
  async function changeAll<Item extends BatchItem>(
    { headers }: ParsedRequest,
    items: readonly Item[],
    change: (item: Item) => Promise<unknown>,
  ): Promise<Map<string, HttpError>> {
    if (values.draining) throw new DrainingError();
    checkDeadline(headers['x-cache-deadline']);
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

  function changeReply(
    { headers }: ParsedRequest,
    tenant: string,
    items: readonly (BatchItem & { value?: Uint8Array })[],
    failures: Map<string, HttpError>,
    flag: ChangeFlag,
  ): Reply {
    const format = formatFor(headers);
    const ownersOf = (key: string): readonly string[] => values.owners(tenant, key);
    const results = items.map(({ key, fault, value }) => {
      if (fault !== undefined) return format.failed(key, flag, fault, 'BAD_REQUEST');
      const failure = failures.get(key);
      if (failure !== undefined) return format.failed(key, flag, failure.message, failure.code);
      return format.changed(key, flag, value?.length ?? 0, ownersOf);
    });
    const reply = format.reply(results);
    return acceptsMsgpack(headers) ? withClock(reply) : reply;
  }

  return {
    get: (request, { tenant }) => {
      const consistency = consistencyOf(request.query);
      return new BatchGet(getContext, tenant, parseKeys(request), consistency, formatFor(request.headers)).reply();
    },

    async put(request, { tenant }) {
      const consistency = consistencyOf(request.query);
      const items = parsePuts(request);
      const failures = await changeAll(request, items, ({ key, value, ttlMs, tags }) =>
        values.write(tenant, key, value, ttlMs, consistency, tags),
      );
      return changeReply(request, tenant, items, failures, 'stored');
    },

    async delete(request, { tenant }) {
      const consistency = consistencyOf(request.query);
      const items = parseKeys(request);
      const failures = await changeAll(request, items, ({ key }) => values.delete(tenant, key, consistency));
      return changeReply(request, tenant, items, failures, 'deleted');
    },
  };
}
