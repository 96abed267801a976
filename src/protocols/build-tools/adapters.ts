import type Router from '@koa/router';
import type { LaneRouter } from '../../net/http/route.js';
import { bazel } from './bazel/bazel.js';
import { createBuckLane, createBuckRouter } from './buck/router.js';
import { ccache } from './ccache/ccache.js';
import { gradle } from './gradle/gradle.js';
import { nx } from './nx/nx.js';
import { createPlainLane, createPlainRouter } from './plain/router.js';
import { sccache } from './sccache/sccache.js';
import type { Delegation } from './tuist/delegation.js';
import { createTuistRouter } from './tuist/router.js';
import { createTurboLane, createTurboRouter } from './turbo/router.js';
import type { AdapterDependencies } from './types.js';

const PLAIN_TOOLS = [nx, ccache, sccache, gradle, bazel];

/** The routes of every build tool, for the client listener. */
export function createAdapterRouters(dependencies: AdapterDependencies, tuist?: Delegation): Router[] {
  return [
    createBuckRouter(dependencies),
    createTurboRouter(dependencies),
    createTuistRouter(dependencies, tuist),
    createPlainRouter(dependencies, PLAIN_TOOLS),
  ];
}

/** Those of the routes that the fast lane serves too. */
export function createAdapterLane(dependencies: AdapterDependencies): LaneRouter {
  const turbo = createTurboLane(dependencies);
  const buck = createBuckLane(dependencies);
  const plain = createPlainLane(dependencies, PLAIN_TOOLS);
  return (method, path) => turbo(method, path) ?? buck(method, path) ?? plain(method, path);
}
