// What `turbo link` asks for. Builds need none of it.
import type { RouterContext } from '@koa/router';
import { teamsHolding } from '../../../artifacts/teams.js';
import type { Identity } from '../../../auth/types.js';
import { percentDecode } from '../../../net/http/query.js';
import { allowedTeam, ID_PREFIX, listedTeams } from '../teams.js';
import type { AdapterDependencies } from '../types.js';
import { KIND } from './artifact-routes.js';

/** turbo waits 30 s for the list. */
const SEARCH_MS_MAX = 10_000;

export function getUser(context: RouterContext, { id }: Identity): void {
  // turbo requires an address, and this domain is reserved for ones that do not exist.
  context.body = { user: { id, username: id, name: id, email: `${id}@shoal.invalid` } };
}

/** `turbo link --scope` looks for its team in this list, and never says which that is. */
export async function getTeams(
  context: RouterContext,
  identity: Identity,
  dependencies: AdapterDependencies,
): Promise<void> {
  const seesAll = identity.teams === undefined && identity.scopes.includes('read');
  const slugs = new Set([...listedTeams(identity), ...(seesAll ? await teamsInUse(identity, dependencies) : [])]);
  context.body = { teams: [...slugs].map((slug) => describeTeam(identity, slug)) };
}

/** Those that hold artifacts, and those that have asked for one. */
async function teamsInUse({ tenant }: Identity, dependencies: AdapterDependencies): Promise<string[]> {
  const { artifacts, usage, sharedUsage } = dependencies;
  const deadlineMs = performance.now() + SEARCH_MS_MAX;
  const holding = await teamsHolding(artifacts, tenant, KIND, () => performance.now() > deadlineMs);
  const counts = [...(usage?.teamsOf(tenant) ?? []), ...(sharedUsage?.(tenant) ?? [])];
  const asking = counts.filter(({ tool }) => tool === KIND).map(({ team }) => team);
  return [...holding, ...asking].sort();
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
