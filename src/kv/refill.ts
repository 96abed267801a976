import { DrainingError } from '../base/errors.js';
import type { LeaseRequest } from './atomic/lease-waiters.js';
import type { Keyspace } from './rules.js';
import type { Values } from './service.js';

/** A value can be gone again before it is read. The caller asks at least this often, even if its wait is over. */
const ASKS_MIN = 3;

export type Refill<Value> = { value: Value } | { lease: number } | 'held';

/**
 * Gives the key's value, or else a refill lease, or 'held' if another caller still holds that when the wait is over.
 * `read` is the protocol's own way to read the key, and gives undefined for a miss.
 */
export async function readOrLease<Value>(
  values: Values,
  keyspace: Keyspace,
  key: string,
  request: LeaseRequest,
  read: (isRepeat: boolean) => Promise<Value | undefined>,
  nowMs: () => number,
): Promise<Refill<Value>> {
  if (values.draining) throw new DrainingError();
  const deadlineMs = nowMs() + request.waitMs;
  let value = await read(false);
  for (let asks = 0; value === undefined && (asks < ASKS_MIN || nowMs() < deadlineMs); asks++) {
    const outcome = await values.lease(keyspace, key, { ...request, waitMs: deadlineMs - nowMs() });
    if (outcome !== 'present') return outcome;
    value = await read(true);
  }
  return value === undefined ? 'held' : { value };
}
