import type { Context } from 'koa';
import { ANONYMOUS, isIdentity } from '../../../auth/identity.js';
import type { Authenticator, Identity } from '../../../auth/types.js';
import { DEFAULT_TENANT } from '../../../base/ids.js';
import { HttpError } from '../../../net/http/errors.js';
import { requireScope } from '../../../net/http/guard.js';
import type { Delegation } from './delegation.js';
import { type Action, accountOf } from './grants.js';
import { type Namespace, projectOf } from './names.js';

export interface Caller {
  identity: Identity;
  namespace: Namespace;
}

/** Throws an `HttpError` unless shoal's own credentials, or else the Tuist server, allow the action on the project. */
export async function admit(
  context: Context,
  action: Action,
  auth: Authenticator,
  delegation: Delegation | undefined,
): Promise<Caller> {
  const found = await auth.identify(context.headers, context.req.socket);
  // The operator who names a Tuist server wants callers checked, even if the node is otherwise open.
  const verdict = delegation && found === ANONYMOUS ? undefined : found;
  const authorization = context.get('authorization');
  if (isIdentity(verdict) || !delegation?.mayPassOn(authorization)) {
    const identity = requireScope(verdict, action);
    return { identity, namespace: { tenant: identity.tenant, team: allowedProject(identity, context.querystring) } };
  }

  const project = projectOf(context.querystring);
  const requestId = context.get('x-request-id') || undefined;
  const decision = await delegation.delegate.decide({ authorization, project, action, requestId });
  if (decision !== 'allowed') throw new HttpError(decision.status, 'FORBIDDEN', decision.message);
  return {
    identity: { id: 'tuist', scopes: [action], tenant: DEFAULT_TENANT, teams: [project] },
    namespace: { tenant: DEFAULT_TENANT, team: project },
  };
}

/** A team is one project, or an account with all its projects. */
function allowedProject({ teams }: Identity, query: string): string {
  const project = projectOf(query);
  if (teams?.some((team) => [project, accountOf(project)].includes(team.toLowerCase())) === false) {
    throw new HttpError(403, 'FORBIDDEN', `these credentials may not use the project ${project}`);
  }
  return project;
}
