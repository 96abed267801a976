import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Turns } from '../../src/net/http/turns.js';
import { PACE_BYTES, PACE_MS, Pace } from '../../src/protocols/build-tools/pace.js';

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

test('every transfer gets its turn, and together they never hold more than there is', async () => {
  const transfers = fc.array(fc.record({ bytes: fc.integer({ min: 1, max: 150 }), ms: fc.nat(20) }), { maxLength: 30 });
  await fc.assert(
    fc.asyncProperty(transfers, async (list) => {
      const turns = new Turns(100);
      let [held, most, ended] = [0, 0, 0];
      for (const { bytes, ms } of list) {
        void turns.take(bytes).then((turn) => {
          held += Math.min(bytes, 100);
          most = Math.max(most, held);
          setTimeout(() => {
            held -= Math.min(bytes, 100);
            ended++;
            turn.end();
            turn.end();
          }, ms);
        });
      }
      await vi.advanceTimersByTimeAsync(1000);
      expect(ended).toBe(list.length);
      expect(most).toBeLessThanOrEqual(100);
    }),
    { seed: 1, numRuns: 50 },
  );
});

test('a stalled client is cut only once another waits, and never while the node is the one at work', async () => {
  const turns = new Turns(2);
  const [stalled, working] = [vi.fn(), vi.fn()];
  (await turns.take(1)).awaitClient(1000, stalled);
  const turn = await turns.take(1);
  turn.awaitClient(1000, working);
  turn.resume();
  await vi.advanceTimersByTimeAsync(60_000);
  expect(stalled).not.toHaveBeenCalled();
  void turns.take(2);
  await vi.advanceTimersByTimeAsync(60_000);
  expect(stalled).toHaveBeenCalledOnce();
  expect(working).not.toHaveBeenCalled();
});

test('a newcomer does not wait for a whole crowd of stalled clients', async () => {
  const turns = new Turns(1);
  for (let count = 0; count < 100; count++) void turns.take(1).then((turn) => turn.awaitClient(1000, () => {}));
  const admitted = vi.fn();
  void turns.take(1).then(admitted);
  await vi.advanceTimersByTimeAsync(3000);
  expect(admitted).toHaveBeenCalled();
});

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
