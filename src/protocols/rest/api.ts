import { readFileSync } from 'node:fs';
import type { Scope } from '../../auth/types.js';
import type { Insights } from '../../kv/insights/insights.js';
import { jsonReply, type Reply } from '../../net/http/reply.js';
import type { Handler, WholeRoute } from '../../net/http/route.js';
import type { OperationName } from '../../net/request-counts.js';
import { packageFile } from '../../settings/package.js';
import { atomicHandlers } from './atomic.js';
import { type BatchOptions, batchHandlers } from './batch.js';
import { countHandler } from './count.js';
import { insightsFor } from './insights.js';
import { listKeys } from './list-keys.js';
import { checkCapability, describeCaller } from './me.js';
import { NEAR_PATH, needsUpgrade } from './near.js';
import { type Partitions, partitionsHandler } from './partitions.js';
import { scanHandler } from './scan.js';
import { singleKeyHandlers } from './single-key.js';

export interface RestOptions extends BatchOptions {
  partitions: Partitions;
  insights: Insights;
}

const HEALTHY: Reply = { status: 200, headers: ['Content-Type', 'text/plain; charset=utf-8'], body: 'ok' };

function route(
  method: string,
  path: string,
  scope: Scope | 'none',
  metric: OperationName,
  body: WholeRoute['body'],
  handle: Handler,
): WholeRoute {
  return { method, path, scope, metric, body, handle };
}

/** A path without its key matches, since the key may be in the query. */
export function restRoutes(options: RestOptions): WholeRoute[] {
  const { values, partitions, nodeId } = options;
  const single = singleKeyHandlers(values, nodeId, options.valueBytesMax);
  const batch = batchHandlers(options);
  const atomic = atomicHandlers(values, nodeId);
  const description: Reply = {
    status: 200,
    headers: ['Content-Type', 'application/yaml'],
    body: readFileSync(packageFile('openapi.yaml')),
  };
  const keys: Handler = async ({ query }, caller) =>
    jsonReply(JSON.stringify(await listKeys(values, nodeId, caller, query)));
  const insights: Handler = async ({ query }, caller) =>
    jsonReply(JSON.stringify(await insightsFor(options.insights, caller, query)));
  return [
    route('HEAD', '/v1/cache{/:key}', 'read', 'head', 'none', single.head),
    { ...route('GET', '/v1/cache/keys', 'read', 'keys', 'none', keys), isAmongKeys: true },
    route('GET', '/v1/cache{/:key}', 'read', 'get', 'none', single.get),
    route('PUT', '/v1/cache{/:key}', 'write', 'put', 'value', single.put),
    route('DELETE', '/v1/cache{/:key}', 'write', 'delete', 'none', single.delete),
    route('POST', '/v1/cache/batch/get', 'read', 'batch_get', 'batch', batch.get),
    route('POST', '/v1/cache/batch/put', 'write', 'batch_put', 'batch', batch.put),
    route('POST', '/v1/cache/batch/delete', 'write', 'batch_delete', 'batch', batch.delete),
    route('POST', '/v1/incr{/:key}', 'write', 'incr', 'none', atomic.incr),
    route('POST', '/v1/touch{/:key}', 'write', 'touch', 'none', atomic.touch),
    route('POST', '/v1/lease{/:key}', 'write', 'lease', 'none', atomic.lease),
    route('POST', '/v1/purge', 'write', 'purge', 'batch', atomic.purge),
    route('GET', '/v1/scan', 'read', 'keys', 'none', scanHandler(values, nodeId)),
    route('GET', '/v1/count', 'read', 'keys', 'none', countHandler(values, nodeId)),
    route('GET', '/v1/insights', 'read', 'other', 'none', insights),
    route('GET', '/v1/owners{/:key}', 'read', 'other', 'none', single.owners),
    route('GET', '/v1/partitions', 'read', 'other', 'none', partitionsHandler(partitions, nodeId)),
    route('GET', NEAR_PATH, 'read', 'other', 'none', needsUpgrade),
    route('GET', '/v1/me', 'read', 'other', 'none', describeCaller),
    route('GET', '/v1/me/can', 'read', 'other', 'none', checkCapability),
    route('GET', '/healthz', 'none', 'other', 'none', () => HEALTHY),
    route('GET', '/v1/openapi.yaml', 'none', 'other', 'none', () => description),
  ];
}
