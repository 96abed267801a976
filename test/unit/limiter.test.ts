import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { Limiter, type LimiterOptions, RefusedError } from '../../src/base/limiter.js';
import { StoreClock } from '../support/store-clock.js';

function setUp(options: LimiterOptions) {
  const clock = new StoreClock();
  const limiter = new Limiter(clock, options);
  const events: string[] = [];
  const wait = (name: string, amount: number, group = '') =>
    limiter.wait(amount, group, (refusal) => events.push(refusal ? `${name} ${refusal}` : name));
  return { clock, limiter, events, wait };
}

test('every waiter is served, and only one that is alone holds more than the capacity', () => {
  const job = fc.record({ amount: fc.nat(150), ms: fc.nat(20), group: fc.constantFrom('a', 'b', 'c') });
  fc.assert(
    fc.property(fc.array(job, { maxLength: 40 }), (jobs) => {
      const { clock, limiter } = setUp({ capacity: 100, waitMsMax: 5000 });
      let ended = 0;
      for (const { amount, ms, group } of jobs) {
        limiter.wait(amount, group, () => {
          expect(limiter.used).toBeLessThanOrEqual(Math.max(100, amount));
          clock.after(ms, () => {
            ended++;
            limiter.release(amount);
          });
        });
      }
      clock.advance(1000);
      expect([ended, limiter.used, limiter.waiting, clock.timers.size]).toEqual([jobs.length, 0, 0, 0]);
    }),
    { seed: 1 },
  );
});

test('nothing passes a waiter of its group, until that one is cancelled', () => {
  const { limiter, events, wait } = setUp({ capacity: 10 });
  expect(limiter.tryTake(6)).toBe(true);
  expect(limiter.tryTake(5)).toBe(false);
  const cancel = wait('large', 5);
  const cancelSmall = wait('small', 1);
  expect(limiter.tryTake(1)).toBe(false);
  expect([events, limiter.waiting]).toEqual([[], 2]);
  cancel();
  cancelSmall();
  expect([events, limiter.used, limiter.waiting]).toEqual([['small'], 7, 0]);
});

test('a forced amount keeps others waiting until it is back', () => {
  const { limiter, events, wait } = setUp({ capacity: 10 });
  limiter.forceTake(8);
  limiter.forceTake(8);
  wait('next', 1);
  limiter.release(6);
  expect(events).toEqual([]);
  limiter.release(1);
  expect(events).toEqual(['next']);
});

test('groups get equal amounts, whatever the size and number of their waiters', () => {
  const { limiter } = setUp({ capacity: 640 });
  const served = { small: 0, large: 0 };
  limiter.forceTake(640);
  for (let count = 0; count < 5000; count++) limiter.wait(2, 'small', () => (served.small += 2));
  for (let count = 0; count < 100; count++) limiter.wait(100, 'large', () => (served.large += 100));
  while (limiter.waiting > 0) {
    limiter.release(50);
    expect(Math.abs(served.small - served.large)).toBeLessThanOrEqual(120);
  }
  expect(served).toEqual({ small: 10_000, large: 10_000 });
});

test('when too many wait, the longest queue loses its newest', () => {
  const { limiter, events, wait } = setUp({ capacity: 1, waitersMax: 3 });
  limiter.forceTake(1);
  for (const name of ['a1', 'a2', 'a3', 'a4']) wait(name, 1, 'a');
  wait('b1', 1, 'b');
  wait('b2', 1, 'b');
  expect(events).toEqual(['a4 too-many-waiters', 'a3 too-many-waiters', 'b2 too-many-waiters']);
  expect(limiter.waiting).toBe(3);
});

test('a waiter is refused when its time is over, which lets the one behind it in', () => {
  const { clock, limiter, events, wait } = setUp({ capacity: 10, waitMsMax: 1000 });
  limiter.forceTake(5);
  wait('large', 10);
  clock.advance(999);
  wait('small', 1);
  expect(events).toEqual([]);
  clock.advance(1);
  expect(events).toEqual(['large waited-too-long', 'small']);
});

test('10,000 waiters that release at once need no deep stack, and one timer', () => {
  const { clock, limiter } = setUp({ capacity: 1, waitMsMax: 1000 });
  limiter.forceTake(1);
  for (let count = 0; count < 10_000; count++) limiter.wait(1, `${count % 100}`, () => limiter.release(1));
  expect([limiter.waiting, clock.timers.size]).toEqual([10_000, 1]);
  limiter.release(1);
  expect([limiter.waiting, limiter.used]).toEqual([0, 0]);
});

test('the promise form gives a permit, a refusal, or the reason of its signal', async () => {
  const { limiter } = setUp({ capacity: 1, waitersMax: 1 });
  const permit = await limiter.take(1);
  const leaving = new AbortController();
  const left = limiter.take(1, '', leaving.signal);
  await expect(limiter.take(1)).rejects.toEqual(new RefusedError('too-many-waiters'));
  leaving.abort('gone');
  await expect(left).rejects.toBe('gone');
  permit.release();
  permit.release();
  expect([limiter.used, limiter.waiting]).toEqual([0, 0]);
});

test('a stalled client is cut only once another waits, and never while the node is the one at work', () => {
  const { clock, limiter, wait } = setUp({ capacity: 2 });
  const [stalled, working] = [vi.fn(), vi.fn()];
  limiter.forceTake(2);
  limiter.permit(1).awaitClient(1000, stalled);
  const permit = limiter.permit(1);
  permit.awaitClient(1000, working);
  permit.resume();
  clock.advance(60_000);
  expect(stalled).not.toHaveBeenCalled();
  wait('other', 2);
  clock.advance(60_000);
  expect(stalled).toHaveBeenCalledOnce();
  expect(working).not.toHaveBeenCalled();
  expect(limiter.used).toBe(1);
});

test('a newcomer does not wait for a whole crowd of stalled clients', () => {
  const { clock, limiter, events, wait } = setUp({ capacity: 4 });
  for (let count = 0; count < 100; count++) limiter.wait(1, '', () => limiter.permit(1).awaitClient(1000, () => {}));
  wait('newcomer', 4);
  clock.advance(3000);
  expect(events).toEqual(['newcomer']);
});
