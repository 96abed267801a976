import type { TeamFilter } from '../artifacts/types.js';
import type { TeamStats } from '../artifacts/usage.js';
import type { Identity } from '../auth/types.js';
import { listedTeams } from '../protocols/build-tools/teams.js';
import { coversProject } from '../protocols/build-tools/tuist/grants.js';
import type { ClusterStats } from './stats/types.js';

const isTuist = (kind = ''): boolean => kind === 'tuist' || kind.startsWith('tuist-');

/** The same check as the build tool's own routes make. */
export function mayUse(identity: Identity, kind: string | undefined, team: string): boolean {
  if (identity.teams === undefined) return true;
  return isTuist(kind) ? coversProject(identity.teams, team) : listedTeams(identity).includes(team);
}

/** The same rule, in the form that a listing takes. */
export function teamFiltersOf(identity: Identity, kind: string): TeamFilter[] {
  if (identity.teams === undefined) return [{ kind, team: '', isPrefix: true }];
  if (!isTuist(kind)) return listedTeams(identity).map((team) => ({ kind, team, isPrefix: false }));
  return identity.teams.map((name) => {
    const isAccount = !name.includes('/');
    return { kind, team: name.toLowerCase() + (isAccount ? '/' : ''), isPrefix: isAccount };
  });
}

export function withOwnTeams(identity: Identity, stats: ClusterStats): ClusterStats {
  const own = (teams: TeamStats[]): TeamStats[] => teams.filter(({ tool, team }) => mayUse(identity, tool, team));
  const nodes = stats.nodes.map((node) => ({ ...node, teams: own(node.teams) }));
  return { ...stats, nodes, teams: own(stats.teams) };
}
