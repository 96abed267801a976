import { expect, test } from 'vitest';
import { valueId } from '../../src/base/ids.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { Marks, prefixMark, tagMark } from '../../src/kv/purge/marks.js';

const [mine, theirs] = ['mine', 'theirs'].map((tenant) => valueId(tenant, 'key'));

test("a mark covers only its own tenant's older entries", () => {
  const marks = new Marks(systemRuntime);
  marks.add([prefixMark(valueId('mine', 'ke')), 10]);
  marks.add([tagMark(mine, 'red'), 20]);
  expect([9, 10].map((since) => marks.covers(mine, [], since))).toEqual([true, false]);
  expect([19, 20].map((since) => marks.covers(mine, ['red'], since))).toEqual([true, false]);
  expect(marks.covers(theirs, ['red'], 1)).toBe(false);
});

test('too many marks merge into one that covers no less, and no other tenant', () => {
  const marks = new Marks(systemRuntime);
  marks.add([tagMark(theirs, 'red'), 1]);
  for (let version = 2; version < 50_000; version++) marks.add([tagMark(mine, `tag ${version}`), version]);
  expect(marks.known.size).toBeLessThanOrEqual(20_000);
  for (let version = 2; version < 50_000; version += 7)
    expect(marks.covers(mine, [`tag ${version}`], version - 1)).toBe(true);
  expect(marks.covers(theirs, [], 0)).toBe(false);
});
