import { expect, test } from 'vitest';
import { hashId } from '../../src/base/ids.js';
import { createStore } from '../../src/store/store.js';
import { StoreClock } from '../support/store-clock.js';

const VALUE = Buffer.from('v');

function setUp() {
  const { values } = createStore({ runtime: new StoreClock(), maxBytes: 1 << 20, partitionCount: 4, ghostMs: 1000 });
  const at = (id: string) => {
    expect(values.cursor.seek(id, hashId(id), 0)).toBe(true);
    return values.cursor;
  };
  const put = (id: string, version: number, value: Uint8Array | undefined, accepted = true) =>
    values.put(id, { version, origin: 'a', deadlineMs: Infinity }, value, accepted);
  return { values, at, put };
}

test.each([
  ['a later write', 2, VALUE, true, true],
  ['a later write that needs another slot', 2, Buffer.alloc(5000), true, true],
  ['the same version again', 1, VALUE, true, false],
  ['a repair', 2, VALUE, false, false],
  ['a deletion', 2, undefined, true, false],
])('whether %s inherits a confirmation', (_what, version, value, accepted, inherits) => {
  const { at, put } = setUp();
  put('k', 1, VALUE);
  at('k').confirm(Infinity);
  put('k', version, value, accepted);
  expect(at('k').isConfirmed()).toBe(inherits);
});

test('an evicted value takes its confirmation along', () => {
  const { values, at, put } = setUp();
  put('k', 1, VALUE);
  at('k').confirm(Infinity);
  values.forget('k');
  put('k', 2, VALUE);
  expect(at('k').isConfirmed()).toBe(false);
});

test.each([1, 7, 255])('no confirmation comes back as stamps wrap, with others made every %i epochs', (epochs) => {
  const { values, at, put } = setUp();
  const ids = Array.from({ length: 20 }, (_, index) => `k${index}`);
  for (const id of [...ids, 'busy']) put(id, 1, VALUE);
  for (const id of ids) at(id).confirm(Infinity);
  for (let epoch = 1; epoch <= 800; epoch++) {
    values.doubtAll();
    // A write carries the stale stamp over.
    put(ids[epoch % 10], 1 + epoch, VALUE);
    if (epoch % epochs === 0) at('busy').confirm(Infinity);
    expect([...ids, 'busy'].filter((id) => at(id).isConfirmed())).toEqual(epoch % epochs === 0 ? ['busy'] : []);
  }
});
