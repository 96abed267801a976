import type Router from '@koa/router';
import type { LaneRouter } from '../http/operation.js';
import { createBuckLane, createBuckRouter } from './buck/router.js';
import { createTurboLane, createTurboRouter } from './turbo/router.js';
import type { AdapterDependencies } from './types.js';

/** The routes of every build tool, for the client listener. */
export function createAdapterRouters(dependencies: AdapterDependencies): Router[] {
  return [createBuckRouter(dependencies), createTurboRouter(dependencies)];
}

/** Those of the routes that the fast lane serves too. */
export function createAdapterLane(dependencies: AdapterDependencies): LaneRouter {
  const turbo = createTurboLane(dependencies);
  const buck = createBuckLane(dependencies);
  return (method, path) => turbo(method, path) ?? buck(method, path);
}
