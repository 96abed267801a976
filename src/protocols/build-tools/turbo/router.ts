import Router, { type RouterContext, type RouterMiddleware } from '@koa/router';
import type { Artifacts } from '../../../artifacts/types.js';
import type { Identity, Scope } from '../../../auth/types.js';
import { requireScope } from '../../../net/http/guard.js';
import type { LaneRouter } from '../../../net/http/route.js';
import { downloadOperation, toMiddleware } from '../download.js';
import type { AdapterDependencies } from '../types.js';
import {
  answerPreflight,
  artifactDownload,
  getStatus,
  postEvents,
  putArtifact,
  queryArtifacts,
} from './artifact-routes.js';
import { sendError, sendFailure } from './errors.js';
import { getTeam, getTeams, getUser } from './link-routes.js';

/** turbo uses the first; its published description has the second. */
const PREFIXES = ['/v8/artifacts', '/artifacts'];
const ANY_TURBO_PATH = /^\/+(?:v8\/artifacts|artifacts|v2\/user|v2\/teams)(?:\/.*)?$/;
/** Only the plain spelling; any other is left to koa. */
const DOWNLOAD_PATH = /^(?:\/v8)?\/artifacts\/(?!status$)[\w-]+$/;

type Route = (context: RouterContext, identity: Identity, artifacts: Artifacts) => void | Promise<void>;

/** The Turborepo remote cache. */
export function createTurboRouter(dependencies: AdapterDependencies): Router {
  const { artifacts, auth, log } = dependencies;
  const download = toMiddleware(downloadOperation(dependencies, artifactDownload));
  const router = new Router({ sensitive: true });

  function guarded(scope: Scope | undefined, route: Route): RouterMiddleware {
    return async (context) => {
      try {
        const identity = await auth.identify(context.headers, context.req.socket);
        await route(context, requireScope(identity, scope), artifacts);
      } catch (error) {
        sendFailure(context, error, log);
      }
    };
  }

  for (const prefix of PREFIXES) {
    router.get(`${prefix}/status`, guarded(undefined, getStatus));
    router.post(
      `${prefix}/events`,
      guarded(undefined, (context, identity) => postEvents(context, identity, dependencies.usage)),
    );
    router.post(prefix, guarded('read', queryArtifacts));
    router.get(`${prefix}/:hash`, download);
    router.put(`${prefix}/:hash`, guarded('write', putArtifact));
  }
  router.get('/v2/user', guarded(undefined, getUser));
  router.get('/v2/teams', guarded(undefined, getTeams));
  router.get('/v2/teams/:team', guarded(undefined, getTeam));

  const dispatch = router.routes();
  router.all(ANY_TURBO_PATH, (context, next) => {
    if (context.method === 'OPTIONS') return answerPreflight(context);
    if (!context.url.startsWith('//')) return refuseUnrouted(context, router);
    // turbo appends its path to the base URL as text, so a slash at the end of that arrives doubled.
    context.url = context.url.replace(/^\/+/, '/');
    return dispatch(context, next);
  });
  return router;
}

export function createTurboLane(dependencies: AdapterDependencies): LaneRouter {
  const download = downloadOperation(dependencies, artifactDownload);
  return (method, path) => ((method === 'GET' || method === 'HEAD') && DOWNLOAD_PATH.test(path) ? download : undefined);
}

function refuseUnrouted(context: RouterContext, router: Router): void {
  const layers = router.match(context.path, context.method).path.filter((layer) => typeof layer.path === 'string');
  const methods = [...new Set(layers.flatMap((layer) => layer.methods))].sort().join(', ');
  if (methods === '') {
    sendError(context, 404, 'not_found', 'no such route');
  } else {
    context.set('Allow', `${methods}, OPTIONS`);
    sendError(context, 405, 'bad_request', `this route takes ${methods}, not ${context.method}`);
  }
}
