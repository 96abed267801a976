import type { Socket } from 'node:net';
import { ANONYMOUS, isIdentity } from '../../../auth/identity.js';
import type { Authenticator, Identity } from '../../../auth/types.js';
import { DEFAULT_TENANT } from '../../../base/ids.js';
import { HttpError } from '../../../net/http/errors.js';
import { requireScope } from '../../../net/http/guard.js';
import type { Request } from '../../../net/http/route.js';
import type { Delegation } from './delegation.js';
import { type Action, coversProject } from './grants.js';
import { projectOf } from './names.js';

/** Throws an `HttpError` unless shoal's own credentials, or else the Tuist server, allow the action on the project. */
export function callerCheck(action: Action, auth: Authenticator, delegation: Delegation | undefined) {
  return async (headers: Request['headers'], socket: Socket, query: string): Promise<Identity> => {
    const found = await auth.identify(headers, socket);
    // The operator who names a Tuist server wants callers checked, even if the node is otherwise open.
    const verdict = delegation && found === ANONYMOUS ? undefined : found;
    const { authorization = '' } = headers;
    if (isIdentity(verdict) || !delegation?.mayPassOn(authorization)) {
      const identity = requireScope(verdict, action);
      const project = projectOf(query);
      if (coversProject(identity.teams, project)) return identity;
      throw new HttpError(403, 'FORBIDDEN', `these credentials may not use the project ${project}`);
    }

    const project = projectOf(query);
    const requestId = headers['x-request-id'] || undefined;
    const decision = await delegation.delegate.decide({ authorization, project, action, requestId });
    if (decision !== 'allowed') throw new HttpError(decision.status, 'FORBIDDEN', decision.message);
    return { id: 'tuist', scopes: [action], tenant: DEFAULT_TENANT, teams: [project] };
  };
}
