import { expect, test, vi } from 'vitest';
import { ForbiddenError, InvalidError } from '../../src/base/errors.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { Values } from '../../src/kv/service.js';

function setUp() {
  const calls = [];
  const readMany = (ids, indexes, mode, consistency, sink) => {
    if (indexes.length > 0) calls.push({ ids: indexes.map((index) => ids.id(index)), mode, consistency, sink });
  };
  const values = new Values({ values: { readMany }, store: { partitionCount: 1 } }, { handle() {} }, systemRuntime);
  function read(key, keyspace = { tenant: 'default' }, mode = 'get', consistency = 'quorum') {
    const sink = { wants: vi.fn(() => key === 'a'), hit: vi.fn(), miss: vi.fn(), fail: vi.fn(), done: vi.fn() };
    values.readOne(keyspace, key, mode, consistency, sink);
    return sink;
  }
  return { calls, read };
}

test('the plain reads of one turn go as one, and each caller gets its own result as it comes', async () => {
  const { calls, read } = setUp();
  const [a, b, c] = ['a', 'b', 'c'].map((key) => read(key));
  await null;
  expect(calls).toMatchObject([{ ids: ['v\0a', 'v\0b', 'v\0c'], mode: 'get', consistency: 'quorum' }]);
  const [{ sink }, hit, error] = [calls[0], { version: 7 }, new Error('no quorum')];
  expect([sink.wants(0, hit), sink.wants(1, hit)]).toEqual([true, false]);
  sink.fail(2, error);
  sink.hit(0, hit);
  expect([a, b, c].map(({ done }) => done.mock.calls.length)).toEqual([1, 0, 1]);
  sink.miss(1);
  expect([a.hit, b.miss, c.fail].map(({ mock }) => mock.calls)).toEqual([[[0, hit]], [[0, undefined]], [[0, error]]]);
  expect(b.done).toHaveBeenCalledOnce();
});

test('tenants, other modes and other consistencies stay apart, and a joint read has a bound', async () => {
  const { calls, read } = setUp();
  read('k');
  read('k', { tenant: 'acme' });
  read('k', undefined, 'again');
  read('k', undefined, 'get', 'all');
  await null;
  expect(calls.splice(0).map(({ ids, mode, consistency }) => [...ids, mode, consistency])).toEqual([
    ['v\0k', 'get', 'quorum'],
    ['v\0k', 'again', 'quorum'],
    ['v\0k', 'get', 'all'],
    ['vacme\0k', 'get', 'quorum'],
  ]);
  for (let count = 0; count < 130; count++) read(`k${count}`);
  await null;
  expect(calls.map(({ ids }) => ids.length)).toEqual([128, 2]);
});

test("a bad key, or one outside the caller's prefix, fails alone and is never read", async () => {
  const { calls, read } = setUp();
  const confined = { tenant: 'default', keyPrefix: 'own:' };
  read('open');
  const [blank, outside] = [read(' '), read('open', confined)];
  read('own:1', confined);
  await null;
  expect(blank.fail.mock.calls).toEqual([[0, expect.any(InvalidError)]]);
  expect(outside.fail.mock.calls).toEqual([[0, expect.any(ForbiddenError)]]);
  expect(calls.map(({ ids }) => ids)).toEqual([['v\0open', 'v\0own:1']]);
});
