import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { PACE_BYTES, PACE_MS } from '../../src/net/timeouts.js';
import { Pace } from '../../src/protocols/build-tools/pace.js';

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

test('a trickling artifact transfer is cut once an upload is held up, and a steady one is not', () => {
  const [trickling, steady] = [new Pace('upload'), new Pace('download')];
  const [cutTrickling, cutSteady] = [vi.fn(), vi.fn()];
  const run = (ms) => {
    for (let passedMs = 0; passedMs < ms; passedMs += 1000) {
      trickling.awaitClient(cutTrickling);
      steady.awaitClient(cutSteady);
      vi.advanceTimersByTime(1000);
      trickling.moved(10);
      steady.moved(PACE_BYTES / 4);
    }
  };
  run(3 * PACE_MS);
  expect(cutTrickling).not.toHaveBeenCalled();
  const heldUp = new Pace('upload');
  run(3 * PACE_MS);
  expect(cutTrickling).toHaveBeenCalled();
  expect(cutSteady).not.toHaveBeenCalled();
  for (const pace of [trickling, steady, heldUp]) pace.end();
});
