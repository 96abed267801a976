import Router from '@koa/router';
import type { Context, Middleware } from 'koa';
import type { Artifacts } from '../../artifacts/types.js';
import type { Identity, Scope } from '../../auth/types.js';
import type { PurgeLog } from '../../cluster/history/history.js';
import type { Network } from '../../cluster/network.js';
import type { Values } from '../../kv/service.js';
import type { Core } from '../../kv/types.js';
import { badRequest } from '../../net/http/errors.js';
import type { Services } from '../../net/http/exchange.js';
import { guard, identityOf } from '../../net/http/guard.js';
import { queryParameter } from '../../net/http/query.js';
import type { WholeRoute } from '../../net/http/route.js';
import { serveRoute } from '../../net/http/router.js';
import { keyInQuery, keyspaceIn } from '../../protocols/rest/parameters.js';
import { audit, auditTarget } from '../audit.js';
import type { Drain } from '../drain.js';
import { deleteArtifact, listArtifacts, nameInQuery, summarise } from './artifacts.js';
import { browserHeaders, serveFiles } from './files.js';
import { detailsOf, editRoute, searchKeys, withKeyInQuery } from './keys.js';
import { Members } from './members.js';
import { checkTenant } from './tenant.js';
import type { Caller, KeyCopies } from './types.js';

export interface ConsoleOptions {
  /** The REST API's routes, of which the console mounts those for one value, the count and the purge. */
  rest: readonly WholeRoute[];
  services: Services;
  values: Values;
  artifacts: Artifacts;
  core: Core;
  network: Network;
  drain: Drain;
  history: PurgeLog;
}

/** The console's files, and what it asks for beyond `/cluster/members`. Call it before the core starts. */
export function createConsoleRouter(options: ConsoleOptions): Router {
  const { rest, services, values, artifacts, core } = options;
  const { auth, log } = services;
  const members = new Members(core, options.network, options.drain);
  const router = new Router();
  serveFiles(router);

  function route(method: string, path: string, scope: Scope | undefined, serve: Middleware, action?: string): void {
    const audited = action === undefined ? [] : [audit(log, action)];
    router.register(`/console/api/${path}`, [method], [browserHeaders, ...audited, guard(auth, scope), serve]);
  }

  function mount(path: string, each: WholeRoute): void {
    const handle: WholeRoute['handle'] = (request, caller) =>
      each.handle(request, checkTenant(caller, request.headers));
    router.register(`/console/api/${path}`, [each.method], [browserHeaders, serveRoute({ ...each, handle }, services)]);
  }

  async function copies(identity: Identity, { querystring }: Context): Promise<KeyCopies> {
    const key = keyInQuery(querystring);
    const keyspace = keyspaceIn(querystring, identity);
    const [details, held] = await Promise.all([detailsOf(values, keyspace, key), members.copies(keyspace, key)]);
    return { ...details, copies: held };
  }

  async function removeArtifact(identity: Identity, context: Context): Promise<object> {
    const name = nameInQuery(identity, context.querystring);
    auditTarget(context, { kind: name.kind, team: name.team, key: name.key });
    const target = { what: 'artifacts', tool: name.kind, team: name.team, key: name.key } as const;
    const found = await options.history.recordPurge(identity, target, deleteArtifact(artifacts, name));
    return { deleted: true, found };
  }

  function drainMember(_identity: Identity, context: Context): Promise<object> {
    const node = queryParameter(context.querystring, 'node');
    if (node === undefined) throw badRequest('the query needs node, the id of a member');
    auditTarget(context, { node });
    return members.drain(node);
  }

  const me = ({ id, scopes, tenant, teams, keyPrefix }: Identity): Caller => ({ id, scopes, tenant, teams, keyPrefix });
  const keys = json((identity, { querystring }) => searchKeys(values, core.topology.self.id, identity, querystring));
  const list = json((identity, { querystring }) => listArtifacts(artifacts, identity, querystring));
  const summary = json((identity, { querystring }) => summarise(artifacts, identity, querystring));

  route('GET', 'me', undefined, json(me));
  route('GET', 'keys', 'read', keys);
  route('GET', 'copies', 'read', json(copies));
  for (const each of rest) {
    if (['get', 'put', 'delete'].includes(each.metric)) mount('value', withKeyInQuery(each));
    if (each.path === '/v1/count') mount('count', each);
    if (each.path === '/v1/insights') mount('insights', each);
    if (each.path === '/v1/purge') mount('purge', each);
  }
  mount('value', editRoute(values, services.bodyBytesMax));
  route('GET', 'artifacts', 'read', list);
  route('GET', 'artifacts/summary', 'read', summary);
  route('DELETE', 'artifacts', 'write', json(removeArtifact), 'artifact.delete');
  route('POST', 'drain', 'admin', json(drainMember), 'drain');
  return router;
}

function json(answer: (identity: Identity, context: Context) => object | Promise<object>): Middleware {
  return async (context) => {
    context.body = await answer(checkTenant(identityOf(context), context.headers), context);
  };
}
