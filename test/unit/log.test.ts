import { expect, test } from 'vitest';
import { limitLog } from '../../src/base/log.js';

function limitedTo(lines: number) {
  const clock = { now: 0, nowMs: () => clock.now };
  const written: object[] = [];
  const note = (fields: object, message: string) => void written.push({ ...fields, message });
  const log = { debug: note, info: note, warn: note, error: note };
  return { clock, written, warn: limitLog(log, 'warn', clock, { lines, perMs: 1000 }) };
}

test('lines past the limit are left out, and counted in the first line of the next span', () => {
  const { clock, written, warn } = limitedTo(2);
  for (const message of ['a', 'b', 'c', 'd']) warn({}, message);
  clock.now = 999;
  warn({}, 'e');
  clock.now = 1000;
  for (const message of ['f', 'g']) warn({}, message);
  expect(written).toEqual([{ message: 'a' }, { message: 'b' }, { message: 'f', skipped: 3 }, { message: 'g' }]);
});

test('one topic cannot crowd out another', () => {
  const { clock, written, warn } = limitedTo(2);
  for (const topic of ['a', 'a', 'a', 'b']) warn({}, topic, topic);
  clock.now = 1000;
  warn({}, 'a', 'a');
  expect(written).toEqual([{ message: 'a' }, { message: 'b', skipped: 2 }, { message: 'a' }]);
});
