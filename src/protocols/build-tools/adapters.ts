import Router from '@koa/router';
import type { Route } from '../../net/http/route.js';
import { createRouter } from '../../net/http/router.js';
import { bazel } from './bazel/bazel.js';
import { buckAdapter } from './buck/routes.js';
import { ccache } from './ccache/ccache.js';
import { gradle } from './gradle/gradle.js';
import { nx } from './nx/nx.js';
import { plainAdapter } from './plain/routes.js';
import { sccache } from './sccache/sccache.js';
import type { Delegation } from './tuist/delegation.js';
import { tuistAdapter } from './tuist/routes.js';
import { turboAdapter } from './turbo/routes.js';
import type { AdapterDependencies } from './types.js';

const PLAIN_TOOLS = [nx, ccache, sccache, gradle, bazel];

/** The routes of every build tool, and the koa routers that serve them. */
export function createAdapters(
  dependencies: AdapterDependencies,
  tuist?: Delegation,
): { routes: Route[]; routers: Router[] } {
  const adapters = [
    // Before Turborepo, which refuses whatever else is under /artifacts.
    buckAdapter(dependencies),
    turboAdapter(dependencies),
    tuistAdapter(dependencies, tuist),
    plainAdapter(dependencies, PLAIN_TOOLS),
  ];
  const routers = adapters.map(({ routes, before, after }) => {
    const router = new Router({ sensitive: true });
    before?.(router);
    createRouter(routes, dependencies, router);
    after?.(router);
    return router;
  });
  return { routes: adapters.flatMap(({ routes }) => routes), routers };
}
