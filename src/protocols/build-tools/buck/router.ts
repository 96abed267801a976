import Router from '@koa/router';
import type { Context } from 'koa';
import { errorReply, HttpError } from '../../../net/http/errors.js';
import { guard, identityOf } from '../../../net/http/guard.js';
import { logFor } from '../../../net/http/request-id.js';
import type { LaneRouter, Operation } from '../../../net/http/route.js';
import { downloadOperation, toMiddleware } from '../download.js';
import type { AdapterDependencies } from '../types.js';
import { storeBinary } from './binary-store.js';
import { Entries, type EntryMeta, nameOfKey, type Space } from './entries.js';
import { checkKey } from './entry-head.js';
import { serveHybrid } from './hybrid.js';
import { spaceOf } from './incoming.js';

const TEAM_HEADER = 'x-shoal-team';
const BYTES_HEADERS = ['Content-Type', 'application/octet-stream'];
/** Only the plain spelling; any other is left to koa. */
const DOWNLOAD_PATH = /^\/artifacts\/key\/[\w-]+$/;

/** Buck's binary and hybrid Thrift caches. It goes before Turborepo's router, which would take `key` for a hash. */
export function createBuckRouter(dependencies: AdapterDependencies): Router {
  const { artifacts, auth, log, usage } = dependencies;
  const entries = new Entries(artifacts);
  const spaceIn = (context: Context): Space =>
    spaceOf(identityOf(context), context.get(TEAM_HEADER), context.querystring);
  const router = new Router({ sensitive: true });
  router.get('/artifacts/key/:key', toMiddleware(createDownload(dependencies)));
  router.put('/artifacts/key', guard(auth, 'write'), (context) => storeBinary(context, entries, spaceIn(context)));
  // The body says which scope is needed.
  router.post('/hybrid_thrift', guard(auth, undefined), (context) =>
    serveHybrid(
      context,
      { identity: identityOf(context), space: spaceIn(context), entries, usage },
      logFor(log, context),
    ),
  );
  return router;
}

export function createBuckLane(dependencies: AdapterDependencies): LaneRouter {
  const download = createDownload(dependencies);
  return (method, path) => ((method === 'GET' || method === 'HEAD') && DOWNLOAD_PATH.test(path) ? download : undefined);
}

function createDownload({ artifacts, auth, log, usage }: AdapterDependencies): Operation {
  return downloadOperation<EntryMeta>(
    { artifacts: new Entries(artifacts), auth, log, usage },
    {
      nameOf: ({ path, query, headers }, identity) =>
        nameOfKey(spaceOf(identity, headers[TEAM_HEADER], query), checkKey(path.split('/')[3])),
      headersOf: () => BYTES_HEADERS,
      taskMsOf: (meta) => meta.details?.buildTimeMs,
      miss: errorReply(new HttpError(404, 'NOT_FOUND', 'no entry has this rule key'), log),
      failure: (error) => errorReply(error, log),
    },
  );
}
