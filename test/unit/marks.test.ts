import fc from 'fast-check';
import { expect, test } from 'vitest';
import { keyspaceOf, valueId } from '../../src/base/ids.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { createVersionClock } from '../../src/cluster/versions.js';
import { Marks, prefixMark, tagMark } from '../../src/kv/purge/marks.js';

const [mine, theirs] = ['mine', 'theirs'].map((tenant) => valueId(tenant, 'key'));
const noMarks = () => new Marks(systemRuntime, createVersionClock(systemRuntime));

test("a mark covers only its own tenant's older entries", () => {
  const marks = noMarks();
  marks.add([prefixMark(valueId('mine', 'ke')), 10]);
  marks.add([tagMark(mine, 'red'), 20]);
  expect([9, 10].map((since) => marks.covers(mine, [], since))).toEqual([true, false]);
  expect([19, 20].map((since) => marks.covers(mine, ['red'], since))).toEqual([true, false]);
  expect(marks.covers(theirs, ['red'], 1)).toBe(false);
});

test('however many marks come from other nodes, each covers what it names and no more', () => {
  const marks = noMarks();
  for (let version = 2; version < 50_000; version++) marks.add([tagMark(mine, `tag ${version}`), version]);
  expect([2, 49_999].map((version) => marks.covers(mine, [`tag ${version}`], version - 1))).toEqual([true, true]);
  expect(marks.covers(mine, ['other'], 0)).toBe(false);
});

test('look-ups and news agree with a plain list, as marks are repeated and retired', () => {
  const text = fc.string({ unit: fc.constantFrom('a', 'b', '😀'), maxLength: 4 });
  const steps = fc.array(fc.tuple(text, fc.boolean()), { maxLength: 60, size: 'max' });
  fc.assert(
    fc.property(steps, fc.array(text), fc.nat(60), (steps, keys, heardUpTo) => {
      const marks = noMarks();
      let list: [prefix: string, version: number][] = [];
      const nameOf = (prefix: string) => prefixMark(valueId('mine', prefix));
      for (const [at, [prefix, retires]] of steps.entries()) {
        marks.add([nameOf(prefix), at + 1]);
        list = list.filter(([other]) => other !== prefix);
        if (retires) marks.retire([marks.known.get(nameOf(prefix))]);
        else list.push([prefix, at + 1]);
      }
      for (const key of keys) {
        const versions = list.filter(([prefix]) => key.startsWith(prefix)).map(([, version]) => version);
        expect(marks.over(valueId('mine', key), [])).toBe(Math.max(0, ...versions));
      }
      const news = list.filter(([, version]) => version > heardUpTo).map(([prefix, at]) => [nameOf(prefix), at]);
      expect(marks.newsAfter(heardUpTo)?.marks ?? []).toEqual(news);
      expect(marks.bytes === 0).toBe(list.length === 0);
    }),
  );
});

test("a mark covers one database, and takes its room from the tenant's share", () => {
  const marks = noMarks();
  const second = valueId(keyspaceOf('mine', 1), '');
  marks.add([prefixMark(second), 10]);
  marks.add([tagMark(mine, 'red'), 20]);
  expect([mine, `${second}key`].map((id) => marks.covers(id, [], 9))).toEqual([false, true]);
  expect(marks.covers(`${second}key`, ['red'], 19)).toBe(false);
  expect([mine, second, theirs].map((id) => marks.bytesBeside(prefixMark(id)))).toEqual([marks.bytes, marks.bytes, 0]);
});
