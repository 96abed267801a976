import { expect, test } from 'vitest';
import { discardBuffer, startDiscarding } from '../../src/base/garbage.js';
import { TimeShare } from '../../src/base/time-share.js';

test('a large buffer is emptied only once discarding has started, and a small one never', () => {
  const [large, small] = [Buffer.allocUnsafeSlow(1 << 20), Buffer.allocUnsafeSlow(64 << 10)];
  discardBuffer(large);
  expect(large.length).toBe(1 << 20);
  startDiscarding();
  discardBuffer(large);
  discardBuffer(small);
  expect([large.length, small.length]).toEqual([0, 64 << 10]);
});

test('work is allowed for ever within its share of the time, and beyond it only for the slack', () => {
  const time = new TimeShare({ share: 0.05, slackMs: 200 });
  let nowMs = 0;
  const piecesAllowed = (everyMs) => {
    for (let pieces = 0; pieces < 1000; pieces++) {
      nowMs += everyMs;
      if (!time.allows(nowMs - 20, nowMs)) return pieces;
    }
    return Infinity;
  };
  expect(piecesAllowed(500)).toBe(Infinity);
  // The quiet time before has earned nothing.
  expect(piecesAllowed(40)).toBe(10);
});
