import { expect, test } from 'vitest';
import { withEmbedded } from '../support/embedded.js';

const PAGE = 'p'.repeat(100_000);
const keysOf = (prefix: string, count: number) => Array.from({ length: count }, (_, n) => `${prefix}${n}`);

test('logins and counters in use outlast pages that nobody reads', () =>
  withEmbedded({ size: 1, env: { SHOAL_MAX_MEMORY: '128MiB' } }, async ({ nodes: [node] }) => {
    async function put(keys: string[], value: string): Promise<void> {
      const items = keys.map((key) => ({ key, value }));
      expect((await node.request('/v1/cache/batch/put', { json: { items } })).status).toBe(200);
    }
    async function found(keys: string[]): Promise<number> {
      const { json } = await node.request('/v1/cache/batch/get', { json: { keys } });
      return json.results.filter(({ value }: { value?: string }) => value !== undefined).length;
    }

    const batches = keysOf('batch', 35).map((batch) => keysOf(`${batch}-page`, 10));
    for (const pages of batches) {
      await put(pages, PAGE);
      await Promise.all([...pages, ...pages, ...pages].map((key) => node.request(`/v1/cache/${key}`)));
    }
    expect(await found(batches[0])).toBe(0);

    const [logins, counters] = [keysOf('login', 100), keysOf('counter', 100)];
    await put(logins, 'a login');
    await found(logins);
    await put(counters, '1');
    await Promise.all(counters.map((key) => node.request(`/v1/incr/${key}`, { method: 'POST' })));
    for (const batch of keysOf('unread', 15)) await put(keysOf(`${batch}-page`, 10), PAGE);
    expect([await found(logins), await found(counters)]).toEqual([100, 100]);
  }));
