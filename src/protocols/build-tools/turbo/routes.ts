import type Router from '@koa/router';
import type { RouterContext } from '@koa/router';
import type { Identity } from '../../../auth/types.js';
import { sendReply } from '../../../net/http/reply.js';
import type { Route } from '../../../net/http/route.js';
import { downloadRoute } from '../download.js';
import type { Adapter, AdapterDependencies } from '../types.js';
import { answerPreflight, getStatus, nameInPath, postEvents, putArtifact, queryArtifacts } from './artifact-routes.js';
import { refusal } from './errors.js';
import { getTeam, getTeams, getUser } from './link-routes.js';
import { headersOfMeta, type TurboMeta } from './metadata.js';

/** turbo uses the first; its published description has the second. */
const PREFIXES = ['/v8/artifacts', '/artifacts'];
const ANY_TURBO_PATH = /^\/+(?:v8\/artifacts|artifacts|v2\/user|v2\/teams)(?:\/.*)?$/;
const MISS = refusal({ status: 404, code: 'NOT_FOUND', message: 'no artifact has this hash' });

type Serve = (context: RouterContext, identity: Identity, dependencies: AdapterDependencies) => void | Promise<void>;

/** The Turborepo remote cache. */
export function turboAdapter(dependencies: AdapterDependencies): Adapter {
  function route(method: string, path: string, scope: Route['scope'], metric: Route['metric'], serve: Serve): Route {
    const handle = (context: RouterContext, identity: Identity) => serve(context, identity, dependencies);
    return { method, path, scope, metric, body: 'stream', refusal, handle };
  }

  const routes = [
    ...PREFIXES.flatMap((prefix) => [
      route('GET', `${prefix}/status`, 'any', 'other', getStatus),
      route('POST', `${prefix}/events`, 'any', 'other', postEvents),
      route('POST', prefix, 'read', 'artifact_read', queryArtifacts),
      downloadRoute<TurboMeta>(dependencies, {
        path: `${prefix}/:hash`,
        source: dependencies.artifacts,
        nameOf: ({ path, query }, identity) => nameInPath(path, query, identity),
        headersOf: headersOfMeta,
        taskMsOf: (meta) => meta.durationMs,
        miss: MISS,
        refusal,
      }),
      route('PUT', `${prefix}/:hash`, 'write', 'artifact_write', putArtifact),
    ]),
    route('GET', '/v2/user', 'any', 'other', getUser),
    route('GET', '/v2/teams', 'any', 'other', getTeams),
    route('GET', '/v2/teams/:team', 'any', 'other', getTeam),
  ];
  return { routes, after: takeUnrouted };
}

function takeUnrouted(router: Router): void {
  const dispatch = router.routes();
  router.all(ANY_TURBO_PATH, (context, next) => {
    if (context.method === 'OPTIONS') return answerPreflight(context);
    if (!context.url.startsWith('//')) return refuseUnrouted(context, router);
    // turbo appends its path to the base URL as text, so a slash at the end of that arrives doubled.
    context.url = context.url.replace(/^\/+/, '/');
    return dispatch(context, next);
  });
}

function refuseUnrouted(context: RouterContext, router: Router): void {
  const layers = router.match(context.path, context.method).path.filter((layer) => typeof layer.path === 'string');
  const methods = [...new Set(layers.flatMap((layer) => layer.methods))].sort().join(', ');
  if (methods === '') {
    sendReply(context, refusal({ status: 404, code: 'NOT_FOUND', message: 'no such route' }));
  } else {
    const message = `this route takes ${methods}, not ${context.method}`;
    context.set('Allow', `${methods}, OPTIONS`);
    sendReply(context, refusal({ status: 405, code: 'BAD_REQUEST', message }));
  }
}
