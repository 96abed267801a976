import { expect, test, vi } from 'vitest';
import { OutcomeUnknownError, UnavailableError } from '../../src/base/errors.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { LeaseWaiters, WAITERS_MAX } from '../../src/kv/atomic/lease-waiters.js';

const patient = { ttlMs: 1000, waitMs: 60_000, hasLeft: () => false };

function waitersOver(update) {
  const keys = { head: vi.fn(async () => undefined), update: vi.fn(update) };
  return { keys, waiters: new LeaseWaiters(keys, systemRuntime) };
}

test('the waiters of a key are bounded, share one poll, and free their places', async () => {
  const { keys, waiters } = waitersOver(async () => ({ refused: 'held', ttlMs: 1000 }));
  keys.head.mockResolvedValueOnce(undefined).mockResolvedValueOnce({ version: 1 });
  const outcomes = Promise.all(Array.from({ length: WAITERS_MAX }, () => waiters.ask('k', patient)));
  await expect(waiters.ask('other', patient)).rejects.toThrow('already waiting');
  expect(new Set(await outcomes)).toEqual(new Set(['present']));
  expect(keys.update).toHaveBeenCalledTimes(2);
  expect(await waiters.ask('k', { ...patient, waitMs: 0 })).toBe('held');
});

test('a lease won for a caller who left meanwhile is given up', async () => {
  let entry: object | undefined;
  let hasLeft = false;
  const { waiters } = waitersOver(async (_id, change) => {
    const [next, result] = change(entry, { revision: 7, origin: 'a' });
    [entry, hasLeft] = [next, true];
    return result;
  });
  expect([await waiters.ask('k', { ...patient, hasLeft: () => hasLeft }), entry]).toEqual(['held', undefined]);
});

test('an unknown outcome is only that of the caller in whose name the node asked', async () => {
  const { keys, waiters } = waitersOver(() => Promise.reject(new OutcomeUnknownError('no answer')));
  keys.update.mockResolvedValueOnce({ refused: 'held', ttlMs: 1000 });
  const outcomes = await Promise.allSettled([waiters.ask('k', patient), waiters.ask('k', patient)]);
  expect(outcomes.map(({ reason }) => reason.constructor)).toEqual([OutcomeUnknownError, UnavailableError]);
});
