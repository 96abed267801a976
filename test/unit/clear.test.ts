import { expect, test } from 'vitest';
import { valueId } from '../../src/base/ids.js';
import { systemRuntime as runtime } from '../../src/base/runtime.js';
import { forgetAllValues } from '../../src/management/hypercache/clear.js';
import { createStore } from '../../src/store/store.js';

test('a cleared node still knows how new its values were', async () => {
  const store = createStore({ runtime, maxBytes: 8 << 20, partitionCount: 4, ghostMs: 600_000 });
  const [recent, old] = [valueId('default', 'recent'), valueId('shop', 'old')];
  const stamp = { origin: 'a', deadlineMs: Infinity };
  store.values.put(recent, { ...stamp, version: 9 }, Buffer.from('x'), true);
  store.values.put(old, { ...stamp, version: 5 }, Buffer.from('x'), false);
  await forgetAllValues(store, runtime);
  expect(store.stats().values).toBe(0);
  expect(store.values.get(recent, -1)).toMatchObject({ live: false, version: 9 });
  expect(store.values.floor(old)).toBeGreaterThan(5);
  store.stop();
});
