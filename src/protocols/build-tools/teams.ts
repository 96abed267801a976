import type { Identity } from '../../auth/types.js';
import { badRequest, HttpError } from '../../net/http/errors.js';
import { queryParameter } from '../../net/http/query.js';

/** The team of a request that names none, when the token lists none either. */
const DEFAULT_TEAM = 'default';
/** turbo drops an id that does not start so. A team's id is its slug with this in front. */
export const ID_PREFIX = 'team_';
const TEAM_PATTERN = /^\P{Cc}{1,256}$/u;

function slugOf(slugOrId: string): string {
  return slugOrId.startsWith(ID_PREFIX) ? slugOrId.slice(ID_PREFIX.length) : slugOrId;
}

export function mayUseTeam({ teams }: Identity, slugOrId: string): boolean {
  const slug = slugOf(slugOrId);
  return teams?.some((team) => slugOf(team) === slug) ?? true;
}

/** The slug of the team, if the caller may use it. With no team, the caller's default. */
export function allowedTeam(identity: Identity, slugOrId: string | undefined): string {
  const team = slugOrId ?? identity.teams?.[0] ?? DEFAULT_TEAM;
  const slug = slugOf(team);
  if (!TEAM_PATTERN.test(slug)) throw badRequest('a team has 1 to 256 characters, and no control characters');
  if (!mayUseTeam(identity, team)) {
    throw new HttpError(403, 'FORBIDDEN', `these credentials may not use the team ${slug}`);
  }
  return slug;
}

/** The slug wins, because an id beside it may be left over from a link to another service. */
export function teamOfQuery(identity: Identity, query: string): string {
  return allowedTeam(identity, queryParameter(query, 'slug') ?? queryParameter(query, 'teamId'));
}

/** Teams need no creating, so a token that allows any has only the default one to list. */
export function listedTeams(identity: Identity): string[] {
  return identity.teams?.map(slugOf) ?? [DEFAULT_TEAM];
}
