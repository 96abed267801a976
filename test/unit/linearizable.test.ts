import { expect, test } from 'vitest';
import { findDisorder } from '../support/linearizable.js';

const at = (startedAt, fields) => ({ outcome: 'done', startedAt, endedAt: startedAt + 1, ...fields });
const write = (time, amount, more = {}) => at(time, { kind: 'write', amount, ...more });
const swap = (time, expected, amount, more = {}) => at(time, { kind: 'swap', expected, amount, ...more });
const add = (time, amount, result, more = {}) => at(time, { kind: 'increment', amount, result, ...more });
const lost = (time, amount) => add(time, amount, undefined, { outcome: 'unknown' });

test.each([
  ['one chain after another', [write(0, 100), add(2, 1, 101), swap(4, 101, 200), write(6, 300), add(8, 2, 302)]],
  ['a counter that starts again', [add(0, 1, 1), add(2, 2, 2)]],
  ['increments of unknown outcome that landed', [write(0, 100), lost(2, 1), lost(2, 4), lost(2, 2), add(4, 8, 111)]],
  ['a failed write that lands late', [write(0, 100, { outcome: 'unknown' }), write(2, 200), add(4, 1, 101)]],
])('%s is in order', (_name, operations) => {
  expect(findDisorder(operations)).toBeUndefined();
});

test.each([
  ['two winners', [write(0, 100), swap(2, 100, 200), swap(2, 100, 300)], /two operations/],
  ['a lost increment', [write(0, 100), add(2, 1, 101), add(4, 2, 102)], /two operations/],
  ['an increment applied twice', [write(0, 100), lost(2, 1), add(4, 8, 110)], /nothing made/],
  ['a refusal that took effect', [swap(0, 0, 100, { outcome: 'refused' }), add(2, 1, 101)], /nothing made/],
  ['a swap past a plain write', [write(0, 100), write(2, 200), swap(4, 100, 300)], /had been replaced/],
  ['a value from the future', [add(0, 1, 101), write(2, 100)], /ended before/],
])('%s is found', (_name, operations, fault) => {
  expect(findDisorder(operations)).toMatch(fault);
});
