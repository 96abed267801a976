// The core's calls with promises for sinks.
import { IdList } from '../../src/base/id-list.js';
import { foundOf } from '../../src/kv/found.js';
import type { Consistency, Content, Core, Found } from '../../src/kv/types.js';

function deferred<T>() {
  let settle!: { resolve(value: T): void; reject(error: unknown): void };
  const promise = new Promise<T>((resolve, reject) => {
    settle = { resolve, reject };
  });
  return { promise, ...settle };
}

/** One call of `readMany`, with a promise for each key. */
export function readEach({ values }: Core, ids: string[], consistency: Consistency) {
  const results = ids.map(() => deferred<Found | undefined>());
  values.readMany(IdList.of(ids), [...ids.keys()], 'get', consistency, {
    wants: () => true,
    hit: (index, hit) => results[index].resolve(foundOf(hit)),
    miss: (index) => results[index].resolve(undefined),
    fail: (index, error) => results[index].reject(error),
    done() {},
  });
  return results.map(({ promise }) => promise);
}

/** One call of `writeMany`, with a promise of a version for each key. */
export function writeEach({ values }: Core, ids: string[], contents: Content[], consistency: Consistency) {
  const results = ids.map(() => deferred<number>());
  values.writeMany(IdList.of(ids), [...ids.keys()], contents, consistency, {
    written: (index, version) => results[index].resolve(version),
    fail: (index, error) => results[index].reject(error),
    done() {},
  });
  return results.map(({ promise }) => promise);
}

export const readOne = (core: Core, id: string, consistency: Consistency) => readEach(core, [id], consistency)[0];

export const writeOne = (core: Core, id: string, value: Uint8Array | null, ttlMs: number, consistency: Consistency) =>
  writeEach(core, [id], [{ value, ttlMs, tags: [] }], consistency)[0];
