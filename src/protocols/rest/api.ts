import { readFileSync } from 'node:fs';
import Router from '@koa/router';
import type { Context, Middleware } from 'koa';
import type { Lookups } from '../../artifacts/usage.js';
import type { Authenticator, Scope } from '../../auth/types.js';
import { discardBuffer } from '../../base/garbage.js';
import { Limiter, type Permit } from '../../base/limiter.js';
import type { Log } from '../../base/log.js';
import { systemRuntime } from '../../base/runtime.js';
import type { Values } from '../../kv/service.js';
import { bodyTooLarge, readBody } from '../../net/http/body.js';
import { errorReply } from '../../net/http/errors.js';
import { guard, requireScope } from '../../net/http/guard.js';
import { LargeReply, type Recipient } from '../../net/http/large-reply.js';
import type { LaneRouter, Operation, ParsedRequest, Reply } from '../../net/http/operation.js';
import { checkQuery } from '../../net/http/query.js';
import { jsonReply, sendReply } from '../../net/http/reply.js';
import { logFor } from '../../net/http/request-id.js';
import { packageFile } from '../../settings/package.js';
import { atomicHandlers } from './atomic.js';
import { batchHandlers } from './batch.js';
import type { Handler } from './handler.js';
import { listKeys } from './list-keys.js';
import { checkCapability, describeCaller } from './me.js';
import { CACHE_PREFIX, singleKeyHandlers } from './single-key.js';
import { createValueReply } from './value-replies.js';

/** A value is held beside its copies for the peers, and a batch also as text and as parsed JSON. */
const COPIES = { value: 3, batch: 5 };

export interface ApiOptions {
  values: Values;
  auth: Authenticator;
  nodeId: string;
  /** The limit of a value, and of the body of a batch. */
  valueBytesMax: number;
  /** Memory for large request bodies in flight, and as much again for large replies. */
  transitBytes: number;
  log: Log;
}

export interface Api {
  router: Router;
  lane: LaneRouter;
  /** For another listener to mount with `serve`, which keeps their bodies within the same memory. */
  operations: Record<'get' | 'put' | 'delete', Operation>;
  serve(operation: Operation): Middleware;
  /** Keys read by GET and in batches. */
  lookups: Lookups;
}

export function createApi(options: ApiOptions): Api {
  const { values, auth, nodeId, valueBytesMax } = options;
  const router = new Router();
  const lookups = { hits: 0, misses: 0 };
  const description = readFileSync(packageFile('openapi.yaml'));
  // Apart, so that a request which holds a body and waits to reply is never in a circle of waiting.
  const bodies = new Limiter(systemRuntime, { capacity: options.transitBytes });
  const replies = new Limiter(systemRuntime, { capacity: options.transitBytes });

  function route(method: string, path: string, scope: Scope, handler: Handler): Operation {
    const operation = toOperation(options, scope, handler);
    // The guard repeats the operation's own check, so that no body is held in memory for a stranger.
    router.register(path, [method], [guard(auth, scope), toMiddleware(operation, valueBytesMax, bodies)]);
    return operation;
  }

  router.get('/healthz', (context) => {
    context.body = 'ok';
  });
  router.get('/v1/openapi.yaml', (context) => {
    sendReply(context, { status: 200, headers: ['Content-Type', 'application/yaml'], body: description });
  });

  const valueReply = createValueReply(values, nodeId, replies);
  // The first match wins, and a GET route takes HEAD too. A missing key matches, to be told that it is empty.
  const single = singleKeyHandlers(values, nodeId, valueReply, lookups);
  const head = route('HEAD', '/v1/cache{/:key}', 'read', single.head);
  route('GET', '/v1/cache/keys', 'read', async ({ query }, { tenant }) =>
    jsonReply(JSON.stringify(await listKeys(values, nodeId, tenant, query))),
  );
  const get = route('GET', '/v1/cache{/:key}', 'read', single.get);
  const put = route('PUT', '/v1/cache{/:key}', 'write', single.put);
  const remove = route('DELETE', '/v1/cache{/:key}', 'write', single.delete);
  route('GET', '/v1/owners{/:key}', 'read', single.owners);
  route('GET', '/v1/me', 'read', describeCaller);
  route('GET', '/v1/me/can', 'read', checkCapability);

  const batch = batchHandlers({ ...options, replies, lookups });
  const posts = new Map<string, Operation>();
  for (const name of ['get', 'put', 'delete'] as const) {
    const path = `/v1/cache/batch/${name}`;
    posts.set(path, route('POST', path, name === 'get' ? 'read' : 'write', batch[name]));
  }

  const atomic = atomicHandlers(values, nodeId, valueReply, lookups);
  posts.set('/v1/purge', route('POST', '/v1/purge', 'write', atomic.purge));
  const keyedPosts = new Map<string, Operation>();
  for (const name of ['incr', 'touch', 'lease'] as const) {
    keyedPosts.set(`/v1/${name}/`, route('POST', `/v1/${name}{/:key}`, 'write', atomic[name]));
  }

  // Only the plain spelling of a route; another case, a trailing slash or a fragment is left to koa.
  const lane: LaneRouter = (method, path) => {
    if (method === 'POST') return posts.get(path) ?? keyedPosts.get(path.slice(0, path.lastIndexOf('/') + 1));
    if (!path.startsWith(CACHE_PREFIX) || path.includes('/', CACHE_PREFIX.length) || path.includes('#'))
      return undefined;
    if (method === 'GET') return isKeyBrowser(path) ? undefined : get;
    if (method === 'PUT') return put;
    if (method === 'DELETE') return remove;
    return method === 'HEAD' ? head : undefined;
  };

  const serve = (operation: Operation): Middleware => toMiddleware(operation, valueBytesMax, bodies);
  return { router, lane, operations: { get, put, delete: remove }, serve, lookups };
}

function isKeyBrowser(path: string): boolean {
  return path.length === '/v1/cache/keys'.length && path.toLowerCase() === '/v1/cache/keys';
}

/** The checks come in the order in which koa makes them, so that both ways in give the same error. */
function toOperation({ auth, valueBytesMax, log }: ApiOptions, scope: Scope, handler: Handler): Operation {
  const toErrorReply = (error: unknown, request: ParsedRequest): Reply => errorReply(error, logFor(log, request));
  return async (request) => {
    try {
      checkQuery(request.query);
      const caller = auth.identify(request.headers, request.socket);
      const identity = requireScope(caller instanceof Promise ? await caller : caller, scope);
      if (request.body.length > valueBytesMax) throw bodyTooLarge(valueBytesMax);
      const reply = await handler(request, identity);
      return reply instanceof LargeReply ? reply.catching((error) => toErrorReply(error, request)) : reply;
    } catch (error) {
      return toErrorReply(error, request);
    }
  };
}

function toMiddleware(operation: Operation, bodyBytesMax: number, bodies: Limiter): Middleware {
  return async (context) => {
    const { method, path, querystring: query, req, state } = context;
    const isCancelled = (): boolean => !context.writable;
    // Only Set-Cookie is ever an array, and no operation reads it.
    const headers = req.headers as ParsedRequest['headers'];
    let permit: Permit | undefined;
    try {
      const body = await readBody(req, bodyBytesMax, async (bytes) => {
        permit = await bodies.take(bytes * (method === 'POST' ? COPIES.batch : COPIES.value), state.identity?.tenant);
        return permit;
      });
      const reply = await operation({ method, path, query, headers, body, socket: req.socket, isCancelled, state });
      discardBuffer(body);
      if (reply instanceof LargeReply) await sendLargeReply(context, reply);
      else sendReply(context, reply);
    } finally {
      permit?.release();
    }
  };
}

async function sendLargeReply(context: Context, large: LargeReply): Promise<void> {
  const { res: response } = context;
  const client: Recipient = {
    // An HTTP/2 response has no such property of its own.
    get destroyed() {
      return response.destroyed || !context.writable;
    },
    write: (bytes, done) => response.write(bytes, done),
    destroy: () => response.destroy(),
    on: (event, listener) => response.on(event, listener),
    off: (event, listener) => response.off(event, listener),
  };
  await large.send(client, (reply) => {
    sendReply(context, reply);
    context.respond = false;
  });
  if (!client.destroyed) response.end();
}
