// What `turbo link` asks for. Builds need none of it.
import type { RouterContext } from '@koa/router';
import type { Identity } from '../../../auth/types.js';
import { percentDecode } from '../../../net/http/query.js';
import { allowedTeam, ID_PREFIX, listedTeams } from '../teams.js';

export function getUser(context: RouterContext, { id }: Identity): void {
  // turbo requires an address, and this domain is reserved for ones that do not exist.
  context.body = { user: { id, username: id, name: id, email: `${id}@shoal.invalid` } };
}

export function getTeams(context: RouterContext, identity: Identity): void {
  context.body = { teams: listedTeams(identity).map((slug) => describeTeam(identity, slug)) };
}

export function getTeam(context: RouterContext, identity: Identity): void {
  const slug = allowedTeam(identity, percentDecode(context.captures?.[0] ?? '', 'the team'));
  context.body = describeTeam(identity, slug);
}

/** turbo requires every one of these fields. */
function describeTeam(identity: Identity, slug: string): object {
  return {
    id: ID_PREFIX + slug,
    slug,
    name: slug,
    createdAt: 0,
    created: '1970-01-01T00:00:00Z',
    membership: { role: identity.scopes.includes('write') ? 'MEMBER' : 'VIEWER' },
  };
}
