import { DrainingError } from '../cache/draining.js';
import type { Values } from '../cache/values.js';
import { HttpError, toHttpError } from '../http/errors.js';
import type { Reply } from '../http/operation.js';
import { jsonReply } from '../http/reply.js';
import type { Consistency, Found } from '../replication/types.js';
import type { Log } from '../store/runtime.js';
import { type BatchItem, parseKeys, parsePuts } from './batch-request.js';
import { base64Of, entryFields, ownersJson } from './envelope.js';
import type { Handler } from './handler.js';
import { consistencyOf } from './parameters.js';

/** The size of a value is unknown until it is read, so this bounds how far a batch can overshoot its bytes. */
const READS_AT_ONCE = 128;
const WRITES_AT_ONCE = 1000;
const READ_BYTES_MAX = 32 * 1024 * 1024;

export interface BatchOptions {
  values: Values;
  nodeId: string;
  valueBytesMax: number;
  log: Log;
}

export function batchHandlers(options: BatchOptions): Record<'get' | 'put' | 'delete', Handler> {
  const { values, nodeId, valueBytesMax, log } = options;
  const readBytesMax = Math.max(READ_BYTES_MAX, valueBytesMax);
  const ending = `],"node":${JSON.stringify(nodeId)}}`;
  const reply = (results: string[]): Reply => jsonReply(`{"results":[${results.join(',')}${ending}`);

  /** A repeated key is read once, or a short request could fill the memory with copies of one large value. */
  function readAll(
    tenant: string,
    items: readonly BatchItem[],
    consistency: Consistency,
  ): Promise<(Found | undefined)[]> {
    const reads = new Map<string, Promise<Found | undefined>>();
    for (const { key, fault } of items) {
      if (fault === undefined && !reads.has(key)) reads.set(key, values.read(tenant, key, consistency));
    }
    return Promise.all(items.map(({ key }) => reads.get(key)));
  }

  function readResult(tenant: string, key: string, found: Found | undefined): string {
    if (found === undefined) return `{"key":${JSON.stringify(key)},"found":false}`;
    const value = found.size === 0 ? '' : `"value":"${base64Of(found.value)}",`;
    return `{"key":${JSON.stringify(key)},"found":true,${value}${entryFields(found, values.owners(tenant, key))}}`;
  }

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
    // One missed quorum fails the whole request: a result has no way to say "unknown" that is not read as a miss.
    async get({ query, body }, { tenant }) {
      const consistency = consistencyOf(query);
      const items = parseKeys(body);
      const results: string[] = [];
      let bytes = 0;
      for (let start = 0; start < items.length; start += READS_AT_ONCE) {
        const wave = items.slice(start, start + READS_AT_ONCE);
        const founds = await readAll(tenant, wave, consistency);
        for (const found of founds) bytes += found?.size ?? 0;
        if (bytes > readBytesMax) {
          throw new HttpError(
            413,
            'BAD_REQUEST',
            `the values add up to more than ${readBytesMax} bytes; ask for fewer keys`,
          );
        }
        for (let index = 0; index < wave.length; index++)
          results.push(readResult(tenant, wave[index].key, founds[index]));
      }
      return reply(results);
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
