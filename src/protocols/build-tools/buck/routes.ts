import type { Context } from 'koa';
import { STREAMS_MAX } from '../../../artifacts/transfer/upload.js';
import type { Identity } from '../../../auth/types.js';
import { Limiter } from '../../../base/limiter.js';
import { systemRuntime } from '../../../base/runtime.js';
import { errorReply, HttpError } from '../../../net/http/errors.js';
import type { Route } from '../../../net/http/route.js';
import { logFor } from '../../../net/request-id.js';
import { BYTES_HEADERS, downloadRoute } from '../download.js';
import { allowedTeam, teamOfQuery } from '../teams.js';
import type { Adapter, AdapterDependencies, Namespace } from '../types.js';
import { storeBinary } from './binary-store.js';
import { Entries, type EntryMeta, nameOfKey } from './entries.js';
import { checkKey } from './entry-head.js';
import { serveHybrid } from './hybrid.js';
import { settleRepeats, TEAM_HEADER, withoutRepeat } from './repeated-headers.js';

/** For long metadata that arrives, and as much again for replies. Either is held for as long as its data flows. */
const METADATA_SHARE = 1 / 8;

/** Buck can be given headers, but no query. */
function spaceOf(identity: Identity, teamHeader: string | undefined, query: string): Namespace {
  const team = teamHeader && withoutRepeat(teamHeader);
  return { tenant: identity.tenant, team: team ? allowedTeam(identity, team) : teamOfQuery(identity, query) };
}

const spaceIn = (context: Context, identity: Identity): Namespace =>
  spaceOf(identity, context.get(TEAM_HEADER), context.querystring);

/** Buck's binary and hybrid Thrift caches. */
export function buckAdapter(dependencies: AdapterDependencies): Adapter {
  const { artifacts, admission, auth, log, usage } = dependencies;
  const entries = new Entries(artifacts);
  const limits = {
    longHeads: admission.share(METADATA_SHARE),
    longBodies: new Limiter(systemRuntime, { capacity: STREAMS_MAX }),
  };
  const cache = { entries, usage, limits, longReplies: admission.share(METADATA_SHARE) };
  const routes: Route[] = [
    downloadRoute<EntryMeta>(dependencies, {
      path: '/artifacts/key/:key',
      source: entries,
      nameOf: ({ path, query, headers }, identity) =>
        nameOfKey(spaceOf(identity, headers[TEAM_HEADER], query), checkKey(path.split('/')[3])),
      headersOf: () => BYTES_HEADERS,
      taskMsOf: (meta) => meta.details?.buildTimeMs,
      miss: errorReply(new HttpError(404, 'NOT_FOUND', 'no entry has this rule key'), log),
    }),
    {
      method: 'PUT',
      path: '/artifacts/key',
      scope: 'write',
      metric: 'artifact_write',
      body: 'stream',
      handle: (context, identity) => storeBinary(context, entries, spaceIn(context, identity), limits),
    },
    {
      method: 'POST',
      path: '/hybrid_thrift',
      // The body says which scope is needed.
      scope: 'any',
      metric: 'other',
      body: 'stream',
      handle: (context, identity) =>
        serveHybrid(context, cache, identity, spaceIn(context, identity), logFor(log, context)),
    },
  ];
  return { routes, before: (router) => router.use(settleRepeats(auth)) };
}
