import type { IncomingMessage } from 'node:http';
import Router, { type RouterContext, type RouterMiddleware } from '@koa/router';
import type { ArtifactName } from '../../../artifacts/types.js';
import { isIdentity } from '../../../auth/identity.js';
import type { Authenticator, Identity, Scope, Verdict } from '../../../auth/types.js';
import { badRequest, HttpError, toHttpError } from '../../../net/http/errors.js';
import { requireScope } from '../../../net/http/guard.js';
import { percentDecode, queryParameter } from '../../../net/http/query.js';
import { type Reply, sendReply } from '../../../net/http/reply.js';
import { logFor } from '../../../net/http/request-id.js';
import type { LaneRouter, Operation } from '../../../net/http/route.js';
import { downloadOperation, toMiddleware } from '../download.js';
import { allowedTeam } from '../teams.js';
import { bodyOf, receiveArtifact } from '../transfer.js';
import type { AdapterDependencies } from '../types.js';
import { DONE, failedRead, MISS, textReply } from './replies.js';
import type { Collection, PlainTool } from './tool.js';

const DISCARD_BYTES_MAX = 4 * 1024 ** 3;
const DISCARD_MS_MAX = 300_000;
const TEAM_IN_PATH = /^(\/[^/]+)\/@([^/]+)/;
/** Only the plain spelling; any other is left to koa. */
const LANE_KEY = /^[\w-]+$/;
const LANE_PATH_KEY = /^[\w-]+(?:\/[\w-]+)*$/;

/** A collection of a tool, ready to serve. */
interface Mount extends Pick<AdapterDependencies, 'artifacts'> {
  prefix: string;
  hasSlashes: boolean;
  nameOf(path: string, query: string, identity: Identity): ArtifactName;
  download: Operation;
}

/** Gradle can send nothing but Basic credentials. */
function takingTokenAsPassword(auth: Authenticator): Authenticator {
  return { identify: (headers, socket) => auth.identify(headers, socket, { tokenAsPassword: true }) };
}

function mount(dependencies: AdapterDependencies, tool: PlainTool, collection: Collection): Mount {
  const { kind, keys, contentType = 'application/octet-stream' } = collection;
  const prefix = `/${tool.name}${collection.path}`;
  const artifacts = collection.checked?.(dependencies.artifacts) ?? dependencies.artifacts;
  const headers = ['Content-Type', contentType];

  function nameOf(path: string, query: string, identity: Identity): ArtifactName {
    const key = percentDecode(path.slice(prefix.length), 'the key');
    if (!keys.pattern.test(key)) throw badRequest(`a key under ${prefix} is ${keys.rule}`);
    return { tenant: identity.tenant, kind, team: allowedTeam(identity, queryParameter(query, 'team')), key };
  }

  const download = downloadOperation(
    { ...dependencies, artifacts, auth: takingTokenAsPassword(dependencies.auth) },
    {
      nameOf: ({ path, query }, identity) => nameOf(path, query, identity),
      headersOf: () => headers,
      miss: MISS,
      failure: failedRead,
    },
  );
  return { prefix, hasSlashes: keys.hasSlashes === true, artifacts, nameOf, download };
}

export function createPlainRouter(dependencies: AdapterDependencies, tools: readonly PlainTool[]): Router {
  const router = new Router({ sensitive: true });
  const dispatch = router.routes();
  // A tool takes a base URL and no query, so a team arrives in the path, and a slash at the base's end arrives doubled.
  const respelled = new RegExp(`^/(?:${tools.map(({ name }) => name).join('|')})(?:/@[^/]|(?:/.*)?//).*$`);
  router.all(respelled, (context) => {
    const path = context.path.replace(/\/{2,}/g, '/');
    const team = TEAM_IN_PATH.exec(path)?.[2];
    if (team !== undefined) {
      if (context.state.hasTeam) throw badRequest('the path names more than one team');
      context.state.hasTeam = true;
      context.querystring = `team=${team.replace(/[&+]/g, encodeURIComponent)}`;
    }
    context.path = path.replace(TEAM_IN_PATH, '$1');
    // Its `next` would be the routes that matched the old spelling.
    return dispatch(context, () => Promise.reject(new HttpError(404, 'NOT_FOUND', 'no such route')));
  });
  for (const tool of tools) addRoutes(router, dependencies, tool);
  return router;
}

function addRoutes(router: Router, dependencies: AdapterDependencies, tool: PlainTool): void {
  const auth = takingTokenAsPassword(dependencies.auth);
  const mounts = tool.collections.map((collection) => mount(dependencies, tool, collection));

  function guarded(
    scope: Scope | undefined,
    answer: (context: RouterContext, identity: Identity) => Reply | Promise<Reply>,
  ): RouterMiddleware {
    return async (context) => {
      let caller: Verdict;
      try {
        caller = await auth.identify(context.headers, context.req.socket);
        sendReply(context, await answer(context, requireScope(caller, scope)));
      } catch (error) {
        const { status, message } = toHttpError(error, logFor(dependencies.log, context));
        const isUpload = context.method === 'PUT';
        if (isUpload && isIdentity(caller) && status !== 408) await discard(context.req);
        sendReply(context, textReply((isUpload && tool.refusalStatus?.(status)) || status, message));
      }
    };
  }

  for (const { prefix, hasSlashes, artifacts, nameOf, download } of mounts) {
    const path = `${prefix}${hasSlashes ? '*' : ':'}key`;
    router.get(path, toMiddleware(download));
    router.put(
      path,
      guarded('write', async (context, identity) => {
        await receiveArtifact(context, artifacts, nameOf(context.path, context.querystring, identity), () => ({}));
        return DONE;
      }),
    );
    router.delete(
      path,
      guarded('write', async (context, identity) => {
        await artifacts.delete(nameOf(context.path, context.querystring, identity));
        return DONE;
      }),
    );
  }
  const [{ artifacts, nameOf }] = mounts;
  for (const { method, scope, answer } of tool.extraRoutes ?? []) {
    const route = guarded(scope, (context, identity) =>
      answer(context, () => nameOf(context.path, context.querystring, identity), artifacts),
    );
    router.register(`/${tool.name}{/*key}`, [method], route);
  }
}

/** A connection that closes under an upload can fail a build, so a known caller gets longer than others to finish. */
async function discard(request: IncomingMessage): Promise<void> {
  const deadlineMs = performance.now() + DISCARD_MS_MAX;
  let bytes = 0;
  try {
    for await (const chunk of bodyOf(request)) {
      bytes += chunk.length;
      if (bytes > DISCARD_BYTES_MAX || performance.now() > deadlineMs) return;
    }
  } catch {
    // The client left or stalled. The refusal stands either way.
  }
}

export function createPlainLane(dependencies: AdapterDependencies, tools: readonly PlainTool[]): LaneRouter {
  const mounts = tools.flatMap((tool) => tool.collections.map((collection) => mount(dependencies, tool, collection)));
  return (method, path) => {
    if (method !== 'GET' && method !== 'HEAD') return undefined;
    const found = mounts.find(({ prefix }) => path.startsWith(prefix));
    if (!found) return undefined;
    return (found.hasSlashes ? LANE_PATH_KEY : LANE_KEY).test(path.slice(found.prefix.length))
      ? found.download
      : undefined;
  };
}
