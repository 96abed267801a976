import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';

// All but nextTick, without which Node's own sockets stop.
const toFake = [
  'setTimeout',
  'clearTimeout',
  'setImmediate',
  'clearImmediate',
  'setInterval',
  'clearInterval',
  'Date',
  'hrtime',
  'performance',
  'queueMicrotask',
] as const;

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ size: 1 });
});
afterEach(() => void vi.useRealTimers());
afterAll(() => cluster?.stop());

test.each(['before', 'after'])('calls work with the client loaded %s the timers are faked', async (order) => {
  vi.resetModules();
  if (order === 'before') await import('../../src/client/index.js');
  vi.useFakeTimers({ toFake: [...toFake] });
  const { ShoalClient } = await import('../../src/client/index.js');
  const [{ apiUrl, ports }] = cluster.nodes;
  const cache = new ShoalClient({ urls: apiUrl, token: () => 'any' });

  const stored = cache.set(order, 1);
  vi.advanceTimersByTime(3_600_000);
  await stored;
  expect([await cache.incr(order), await cache.getOrLoad(`${order}:load`, () => 3)]).toEqual([2, 3]);
  await cache.close();

  const urls = `http://127.0.0.1:${ports.resp}`;
  await expect(new ShoalClient({ urls, timeout: 100 }).get('a')).rejects.toMatchObject({ code: 'TIMEOUT' });
  const open = new ShoalClient({ urls, failOpen: true });
  expect(await open.getOrLoad('a', () => 4)).toBe(4);
  await open.close();
  expect(vi.getTimerCount()).toBe(0);
});
