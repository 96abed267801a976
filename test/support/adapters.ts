import { systemRuntime } from '../../src/base/runtime.js';
import { Admission } from '../../src/net/admission.js';
import { createAdapters } from '../../src/protocols/build-tools/adapters.js';

/** The build tools of a node with 1 GiB, unless `dependencies` brings its own admission. */
export function adaptersWith(dependencies = {}) {
  const admission = new Admission(systemRuntime, { transitBytes: 64 * 2 ** 20 });
  return createAdapters({ admission, bodyBytesMax: 4 * 2 ** 20, ...dependencies });
}
