import { Pacer } from '../../base/pacer.js';
import type { Runtime } from '../../base/runtime.js';
import type { Store } from '../../store/types.js';

/**
 * Drops this node's copy of every value. `forget` leaves ghosts and raises floors, as an eviction does. The store's
 * `clear` takes the ghosts too, and a write that is still under way needs them.
 */
export async function forgetAllValues(store: Store, runtime: Runtime): Promise<void> {
  const pacer = new Pacer(runtime);
  for (let partition = 0; partition < store.partitionCount; partition++) {
    const ids: string[] = [];
    store.values.scan(partition, (id, _version, live) => {
      if (live) ids.push(id);
    });
    for (const id of ids) {
      store.values.forget(id);
      if (pacer.isSliceOver()) await pacer.pause();
    }
    if (pacer.isSliceOver()) await pacer.pause();
  }
}
