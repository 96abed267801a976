import { DrainingError, OutcomeUnknownError, UnavailableError } from '../base/errors.js';
import { partitionOf, valueId } from '../base/ids.js';
import type { Runtime } from '../base/runtime.js';
import type { Network } from '../cluster/network.js';
import { type LeaseOutcome, type LeaseRequest, LeaseWaiters } from './atomic/lease-waiters.js';
import type { Update } from './atomic/updates.js';
import { KeyBrowser, type KeyPage, type KeyQuery } from './key-browser.js';
import { prefixMark, tagMark } from './purge/marks.js';
import type { Consistency, Core, Found } from './types.js';

/**
 * The one door to key-value data. Keys are well-formed text. Calls made in one turn share one message per peer.
 * Any call may reject with `UnavailableError`, and any that changes something with `DrainingError`.
 */
export interface Values {
  readonly draining: boolean;
  /** A value over `valueBytesMax` may be left out of the result, which still gives its size. */
  read(tenant: string, key: string, consistency: Consistency, valueBytesMax?: number): Promise<Found | undefined>;
  /** A read that moves no value and does not count as a use. */
  head(tenant: string, key: string, consistency: Consistency): Promise<Found | undefined>;
  /** Gives the version. `ttlMs` is 0 for no expiry. */
  write(
    tenant: string,
    key: string,
    value: Uint8Array,
    ttlMs: number,
    consistency: Consistency,
    tags?: readonly string[],
  ): Promise<number>;
  delete(tenant: string, key: string, consistency: Consistency): Promise<number>;
  /** Runs an atomic operation. An `UnavailableError` means that it was not applied, unless it is an `OutcomeUnknownError`. */
  update<Result>(tenant: string, key: string, update: Update<Result>): Promise<Result>;
  /** Waits until the key has a value or its refill lease can be taken. Rejects as `update` does. */
  lease(tenant: string, key: string, request: LeaseRequest): Promise<LeaseOutcome>;
  /** Deletes the tenant's keys that match. Rejects as `update` does. */
  purge(tenant: string, target: { prefix: string } | { tag: string }): Promise<void>;
  /** Node ids, primary first. */
  owners(tenant: string, key: string): readonly string[];
  list(query: KeyQuery): Promise<KeyPage>;
}

export interface ValuesOptions {
  core: Core;
  network: Network;
  runtime: Runtime;
}

export function createValues({ core, network, runtime }: ValuesOptions): Values {
  const browser = new KeyBrowser(core, network, runtime);
  const refuse = (): Promise<never> => Promise.reject(new DrainingError());
  const update = <Result>(id: string, change: Update<Result>): Promise<Result> =>
    core.draining ? refuse() : core.values.update(id, change);
  const waiters = new LeaseWaiters({ head: (id) => core.values.head(id, 'quorum'), update }, runtime);

  async function purge(markName: string): Promise<void> {
    if (core.draining) return refuse();
    try {
      await core.purge(markName);
    } catch (error) {
      // Its mark may have reached some members.
      throw error instanceof UnavailableError ? new OutcomeUnknownError(error.message) : error;
    }
  }

  return {
    get draining() {
      return core.draining;
    },
    read: (tenant, key, consistency, valueBytesMax) =>
      core.values.read(valueId(tenant, key), consistency, valueBytesMax),
    head: (tenant, key, consistency) => core.values.head(valueId(tenant, key), consistency),
    write: (tenant, key, value, ttlMs, consistency, tags) =>
      core.draining ? refuse() : core.values.write(valueId(tenant, key), value, ttlMs, consistency, tags),
    delete: (tenant, key, consistency) =>
      core.draining ? refuse() : core.values.delete(valueId(tenant, key), consistency),
    update: (tenant, key, change) => update(valueId(tenant, key), change),
    lease: (tenant, key, request) => waiters.ask(valueId(tenant, key), request),
    purge: (tenant, target) =>
      purge('tag' in target ? tagMark(valueId(tenant, ''), target.tag) : prefixMark(valueId(tenant, target.prefix))),
    owners: (tenant, key) => core.topology.route(partitionOf(valueId(tenant, key), core.store.partitionCount)).ownerIds,
    list: (query) => browser.list(query),
  };
}
