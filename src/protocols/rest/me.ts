import { SCOPES } from '../../auth/identity.js';
import type { Scope } from '../../auth/types.js';
import { badRequest } from '../../net/http/errors.js';
import { queryParameter } from '../../net/http/query.js';
import { jsonReply } from '../../net/http/reply.js';
import type { Handler } from '../../net/http/route.js';

const capabilityOf = (scope: Scope): string => `cache.${scope}`;

export const describeCaller: Handler = (_request, { id, scopes, tenant, teams, keyPrefix }) =>
  jsonReply(
    JSON.stringify({ id, scopes, capabilities: scopes.map(capabilityOf), tenant, teams, key_prefix: keyPrefix }),
  );

export const checkCapability: Handler = ({ query }, { scopes }) => {
  const capability = queryParameter(query, 'capability');
  const scope = SCOPES.find((known) => capabilityOf(known) === capability);
  if (scope === undefined) throw badRequest(`capability must be one of ${SCOPES.map(capabilityOf).join(', ')}`);
  return jsonReply(JSON.stringify({ capability, allowed: scopes.includes(scope) }));
};
