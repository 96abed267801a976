import type Router from '@koa/router';
import type { ArtifactName, Artifacts } from '../../artifacts/types.js';
import type { BuildUsage, TeamStats } from '../../artifacts/usage.js';
import type { PurgeLog } from '../../cluster/history/history.js';
import type { Services } from '../../net/http/exchange.js';
import type { Route } from '../../net/http/route.js';

/** Where a request's artifacts are. */
export type Namespace = Pick<ArtifactName, 'tenant' | 'team'>;

/** All that an adapter is given. It translates its tool's protocol and stores nothing itself. */
export interface AdapterDependencies extends Services {
  artifacts: Artifacts;
  /** Where hits and misses are counted, if anywhere. */
  usage?: BuildUsage | undefined;
  /** The counts that all nodes have shared, which are a moment behind. */
  sharedUsage?(tenant: string): TeamStats[];
  history?: PurgeLog | undefined;
}

/** A tool's rows of the route table. `before` and `after` add koa middleware, for paths that are spelt otherwise. */
export interface Adapter {
  routes: Route[];
  before?(router: Router): void;
  after?(router: Router): void;
}
