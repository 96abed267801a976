// The same five calls by each way in to the cluster. None sends an increment twice.
import { Redis } from 'ioredis';
import { createClient } from 'redis';
import { ignore } from '../../src/base/runtime.js';
import { ShoalClient, ShoalError } from '../../src/client/index.js';
import { BURST_TOKEN } from '../support/burst/full-cluster.js';
import type { Answer, RequestOptions, TestNode } from '../support/cluster.js';
import type { Way } from './totals.js';

export const TOKEN = BURST_TOKEN;
/** Longer than any fault holds a node. */
export const TIMEOUT_MS = 30_000;
const RECONNECT_MS = 200;
const NEAR_BYTES = 8 << 20;

export interface Caller {
  readonly way: Way;
  /** Undefined if it chooses its nodes by itself. */
  readonly node: TestNode | undefined;
  isConnected(): boolean;
  get(key: string): Promise<string | null | undefined>;
  set(key: string, value: string, ttlMs?: number): Promise<unknown>;
  delete(key: string): Promise<unknown>;
  increment(key: string): Promise<number>;
  purge(prefix: string): Promise<unknown>;
  /** Whether an increment that failed with this is documented to have changed nothing. */
  isRefusal(error: Error): boolean;
}

export interface NearCaller extends Caller {
  nearHits(): number;
}

/** Throws unless the answer is a success, or the miss of a GET. */
export async function send(node: TestNode, method: string, path: string, options?: RequestOptions): Promise<Answer> {
  const answer = await node.request(path, { ...options, method, timeoutMs: TIMEOUT_MS });
  if (answer.status < 300 || (answer.status === 404 && method === 'GET')) return answer;
  throw new Error(`${answer.status} ${answer.text.slice(0, 1000).trim()}`);
}

export function httpCaller(node: TestNode): Caller {
  return {
    way: 'HTTP',
    node,
    isConnected: () => node.running,
    async get(key) {
      const { status, body } = await send(node, 'GET', `/v1/cache/${key}`);
      return status === 404 ? undefined : body.toString('latin1');
    },
    set: (key, body, ttlMs) => send(node, 'PUT', `/v1/cache/${key}${ttlMs ? `?ttl=${ttlMs}ms` : ''}`, { body }),
    delete: (key) => send(node, 'DELETE', `/v1/cache/${key}`),
    increment: async (key) => (await send(node, 'POST', `/v1/incr/${key}`)).json.value,
    purge: (prefix) => send(node, 'POST', '/v1/purge', { json: { prefix } }),
    isRefusal: ({ message }) => message.startsWith('503 ') && !message.includes('"outcome":"unknown"'),
  };
}

const isRedisRefusal = ({ message }: Error): boolean => /^(UNAVAILABLE|DRAINING) /.test(message);

export function connectIoredis(node: TestNode): Redis {
  return new Redis(node.ports.resp, '127.0.0.1', {
    password: TOKEN,
    enableOfflineQueue: false,
    maxRetriesPerRequest: 0,
    retryStrategy: () => RECONNECT_MS,
  }).on('error', ignore);
}

export function ioredisCaller(node: TestNode): Caller {
  const redis = connectIoredis(node);
  return {
    way: 'ioredis',
    node,
    isConnected: () => redis.status === 'ready',
    get: (key) => redis.get(key),
    set: (key, value, ttlMs) => (ttlMs ? redis.set(key, value, 'PX', ttlMs) : redis.set(key, value)),
    delete: (key) => redis.del(key),
    increment: (key) => redis.incr(key),
    purge: (prefix) => redis.call('SHOAL.PURGE', 'PREFIX', prefix),
    isRefusal: isRedisRefusal,
  };
}

export function nodeRedisCaller(node: TestNode): Caller {
  const redis = createClient({
    socket: { host: '127.0.0.1', port: node.ports.resp, reconnectStrategy: RECONNECT_MS },
    password: TOKEN,
    disableOfflineQueue: true,
  }).on('error', ignore);
  redis.connect().catch(ignore);
  return {
    way: 'node-redis',
    node,
    isConnected: () => redis.isReady,
    get: (key) => redis.get(key),
    set: (key, value, ttlMs) => redis.set(key, value, ttlMs ? { PX: ttlMs } : {}),
    delete: (key) => redis.del(key),
    increment: (key) => redis.incr(key),
    purge: (prefix) => redis.sendCommand(['SHOAL.PURGE', 'PREFIX', prefix]),
    isRefusal: isRedisRefusal,
  };
}

export function nearCaller(nodes: readonly TestNode[]): NearCaller {
  const urls = nodes.map(({ apiUrl }) => apiUrl);
  const client = new ShoalClient({ urls, token: TOKEN, near: { maxBytes: NEAR_BYTES } });
  return {
    way: 'client',
    node: undefined,
    isConnected: () => true,
    get: (key) => client.text.get(key),
    set: (key, value, ttl) => client.text.set(key, value, { ttl }),
    delete: (key) => client.delete(key),
    increment: (key) => client.incr(key),
    purge: (prefix) => client.purge({ prefix }),
    isRefusal: (error) => error instanceof ShoalError && error.outcome === undefined,
    nearHits: () => client.stats().nearHits,
  };
}
