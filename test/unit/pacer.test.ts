import { expect, test } from 'vitest';
import { Pacer } from '../../src/base/pacer.js';

/** Tells for each turn, in which other work takes the given time, whether the pacer rested after it. */
function restsAfter(turnsMs, hurryFromMs?) {
  let nowMs = 0;
  let otherWorkMs = 0;
  const runtime = {
    nowMs: () => nowMs,
    soon(action) {
      nowMs += otherWorkMs;
      action();
    },
    after(delayMs, action) {
      nowMs += delayMs;
      action();
    },
  };
  const pacer = new Pacer(runtime, hurryFromMs);
  return turnsMs.map((turnMs) => {
    otherWorkMs = turnMs;
    nowMs += 1;
    expect(pacer.isSliceOver()).toBe(true);
    const turnEndMs = nowMs + turnMs;
    let resumedAtMs = NaN;
    pacer.later(() => {
      resumedAtMs = nowMs;
    });
    expect(resumedAtMs).toBeGreaterThanOrEqual(turnEndMs);
    expect(pacer.isSliceOver()).toBe(false);
    return resumedAtMs > turnEndMs;
  });
}

test('work rests only while the node has other things to do', () => {
  const rests = restsAfter([0, 0, 1, ...Array(20).fill(0)]);
  expect(rests.slice(0, 4)).toEqual([false, false, true, true]);
  expect(rests.at(-1)).toBe(false);
});

test('work that is late stops resting', () => {
  expect(restsAfter([1, 1, 1, 1], 6)).toEqual([true, true, false, false]);
});
