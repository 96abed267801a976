import type { IncomingMessage } from 'node:http';
import type { RouterContext } from '@koa/router';
import type { ArtifactName } from '../../../artifacts/types.js';
import type { Identity } from '../../../auth/types.js';
import { ContentError } from '../../../net/http/content.js';
import { badRequest, HttpError } from '../../../net/http/errors.js';
import { requireScope } from '../../../net/http/guard.js';
import { percentDecode, queryParameter } from '../../../net/http/query.js';
import { type Reply, sendReply } from '../../../net/http/reply.js';
import type { Route } from '../../../net/http/route.js';
import { bodyOf } from '../body.js';
import { downloadRoute } from '../download.js';
import { deleteIf, preconditionOf } from '../preconditions.js';
import { allowedTeam } from '../teams.js';
import type { Adapter, AdapterDependencies } from '../types.js';
import { receiveArtifact } from '../upload.js';
import { DONE, failedRead, MISS, textReply } from './replies.js';
import { instanceIn, respell } from './respell.js';
import type { Collection, PlainTool } from './tool.js';

const DISCARD_BYTES_MAX = 4 * 1024 ** 3;
const DISCARD_MS_MAX = 300_000;
/** A team, an instance or a doubled slash is left to koa, which respells it. */
const PLAIN_KEY = /^[\w-]+(?:\/[\w-]+)*$/;

type Answer = (context: RouterContext, identity: Identity) => Reply | Promise<Reply>;

export function plainAdapter(dependencies: AdapterDependencies, tools: readonly PlainTool[]): Adapter {
  const routes = tools.flatMap((tool) => tool.collections.flatMap((each) => routesOf(dependencies, tool, each)));
  // Gradle can send nothing but Basic credentials.
  for (const route of routes) route.tokenAsPassword = true;
  return { routes, before: (router) => respell(router, tools) };
}

function routesOf(dependencies: AdapterDependencies, tool: PlainTool, collection: Collection): Route[] {
  const { kind, keys, contentType = 'application/octet-stream' } = collection;
  const prefix = `/${tool.name}${collection.path}`;
  const path = `${prefix}${keys.hasSlashes ? '*' : ':'}key`;
  const artifacts = collection.checked?.(dependencies.artifacts, dependencies.admission) ?? dependencies.artifacts;
  const headers = ['Content-Type', contentType];

  function nameOf(path: string, query: string, identity: Identity): ArtifactName {
    const key = percentDecode(path.slice(prefix.length), 'the key');
    if (!keys.pattern.test(key)) throw badRequest(`a key under ${prefix} is ${keys.rule}`);
    const team = allowedTeam(identity, queryParameter(query, 'team'));
    const instance = tool.takesInstances ? instanceIn(query) : undefined;
    return {
      tenant: identity.tenant,
      kind,
      team,
      key: instance && collection.isPerInstance ? `${instance}/${key}` : key,
    };
  }

  function route(method: string, path: string, scope: Route['scope'], metric: Route['metric'], answer: Answer): Route {
    return {
      method,
      path,
      scope,
      metric,
      body: 'stream',
      refusal: (error) => textReply(method === 'PUT' ? uploadStatus(tool, error) : error.status, error.message),
      handle: async (context, identity) => sendReply(context, await answer(context, identity)),
    };
  }

  const upload: Answer = async (context, identity) => {
    try {
      requireScope(identity, 'write');
      await receiveArtifact(context, artifacts, nameOf(context.path, context.querystring, identity), () => ({}));
      return DONE;
    } catch (error) {
      if (!(error instanceof HttpError && error.status === 408)) await discard(context.req);
      throw error;
    }
  };
  const remove: Answer = async (context, identity) => {
    await deleteIf(preconditionOf(context.headers), artifacts, nameOf(context.path, context.querystring, identity));
    return DONE;
  };
  const extras = (collection === tool.collections[0] && tool.extraRoutes) || [];
  return [
    downloadRoute(dependencies, {
      path,
      plainParameter: PLAIN_KEY,
      source: artifacts,
      nameOf: ({ path, query }, identity) => nameOf(path, query, identity),
      headersOf: () => headers,
      miss: MISS,
      refusal: failedRead,
    }),
    // It checks the scope itself, so that the upload of a caller who may only read is discarded too.
    route('PUT', path, 'any', 'artifact_write', upload),
    route('DELETE', path, 'write', 'artifact_write', remove),
    ...extras.map(({ method, scope, answer }) =>
      route(method, `/${tool.name}{/*key}`, scope, 'other', (context, identity) =>
        answer(context, () => nameOf(context.path, context.querystring, identity), artifacts),
      ),
    ),
  ];
}

/** The tool never sends a coding or a precondition. A client that does is another, and gets HTTP's own status. */
function uploadStatus({ refusalStatus }: PlainTool, error: HttpError): number {
  return !refusalStatus || error instanceof ContentError || error.status === 412
    ? error.status
    : refusalStatus(error.status);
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
