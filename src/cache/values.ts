import type { Network } from '../cluster/network.js';
import type { Consistency, Core, Found } from '../replication/types.js';
import { partitionOf, valueId } from '../store/ids.js';
import type { Runtime } from '../store/runtime.js';
import { DrainingError } from './draining.js';
import { KeyBrowser, type KeyPage, type KeyQuery } from './key-browser.js';

/**
 * The one door to key-value data. Keys are well-formed text. Calls made in one turn share one message per peer.
 * Any call may reject with `UnavailableError`, and writes and deletes with `DrainingError`.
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
    owners: (tenant, key) => core.topology.route(partitionOf(valueId(tenant, key), core.store.partitionCount)).ownerIds,
    list: (query) => browser.list(query),
  };
}
