import type Router from '@koa/router';
import { createTurboRouter } from './turbo/router.js';
import type { AdapterDependencies } from './types.js';

/** The routes of every build tool, for the client listener. */
export function createAdapterRouters(dependencies: AdapterDependencies): Router[] {
  return [createTurboRouter(dependencies)];
}
