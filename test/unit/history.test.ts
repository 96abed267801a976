import { expect, test } from 'vitest';
import { History } from '../support/history.js';

function kindsIn(writes, [value, startedAt]) {
  const history = new History();
  for (const [written, from, ackedAt, ttlMs] of writes) {
    history.writes.push({ key: 'k', value: written, startedAt: from, ackedAt, ttlMs });
  }
  history.reads.push({ key: 'k', value, startedAt, endedAt: startedAt + 1 });
  return history.violations().map(({ kind }) => kind);
}

// biome-ignore format: a table
test.each([
  ['the newest value', [['a', 0, 1], ['b', 2, 3]], ['b', 4], []],
  ['a miss', [['a', 0, 1]], [undefined, 4], []],
  ['a replaced value', [['a', 0, 1], ['b', 2, 3]], ['a', 4], ['stale']],
  ['a deleted value', [['a', 0, 1], [undefined, 2, 3]], ['a', 4], ['stale']],
  ['a value replaced by the quicker of two', [['a', 0, 1], ['b', 2, 9], ['c', 3, 4]], ['a', 5], ['stale']],
  ['a value whose replacement is under way', [['a', 0, 1], ['b', 2, 5]], ['a', 4], []],
  ['either of two overlapping writes', [['a', 0, 2], ['b', 1, 3]], ['a', 4], []],
  ['a failed write that lands late', [['a', 0, Infinity], ['b', 2, 3]], ['a', 4], []],
  ['an expired value', [['a', 0, 1, 2]], ['a', 4], ['expired']],
  ['a value from nowhere', [['a', 0, 1]], ['z', 4], ['never written']],
])('the checker judges %s', (_name, writes, read, kinds) => {
  expect(kindsIn(writes, read)).toEqual(kinds);
});
