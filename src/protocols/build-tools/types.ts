import type { Artifacts } from '../../artifacts/types.js';
import type { BuildUsage } from '../../artifacts/usage.js';
import type { Authenticator } from '../../auth/types.js';
import type { Log } from '../../base/log.js';

/** All that an adapter is given. It translates its tool's protocol and stores nothing itself. */
export interface AdapterDependencies {
  artifacts: Artifacts;
  auth: Authenticator;
  log: Log;
  /** Where hits and misses are counted, if anywhere. */
  usage?: BuildUsage | undefined;
}
