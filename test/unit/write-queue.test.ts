import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { type LocalCluster, startLocalCluster } from '../support/local-cluster.js';

let cluster: LocalCluster;
beforeAll(async () => {
  cluster = await startLocalCluster(3);
});
afterAll(() => cluster.stop());

/** Gives each key's version, or its error. */
function write(tenant: string, keys: string[]): Promise<(number | Error)[]> {
  const writes = keys.map((key) => ({ key, value: Buffer.from(tenant), ttlMs: 0, tags: [] }));
  const results: (number | Error)[] = [];
  const keep = (index: number, result: number | Error) => {
    results[index] = result;
  };
  return new Promise((resolve) =>
    cluster.allValues[0].writeMany({ tenant }, writes, 'quorum', {
      written: keep,
      fail: keep,
      done: () => resolve([...results]),
    }),
  );
}

test('the small writes of one turn go as one, and each caller gets its own results', async () => {
  const calls = vi.spyOn(cluster.cores[0].values, 'writeMany');
  const [one, other] = await Promise.all([write('t', ['a', ' ', 'b']), write('t', ['c'])]);
  expect(calls).toHaveBeenCalledTimes(1);
  const versionOf = async (key: string) => (await cluster.allValues[1].head({ tenant: 't' }, key, 'quorum'))?.version;
  expect(one).toEqual([await versionOf('a'), expect.any(Error), await versionOf('b')]);
  expect(other).toEqual([await versionOf('c')]);
});

test('two callers never share a version of one key, and tenants stay apart', async () => {
  const [[first], [second]] = await Promise.all([write('t', ['k']), write('t', ['k']), write('other', ['k', 'own'])]);
  expect(first).not.toBe(second);
  const sizes = await Promise.all(
    ['t', 'other'].map(async (tenant) => (await cluster.allValues[1].head({ tenant }, 'k', 'quorum'))?.size),
  );
  expect(sizes).toEqual([1, 5]);
  expect(await cluster.allValues[1].head({ tenant: 't' }, 'own', 'quorum')).toBeUndefined();
});
