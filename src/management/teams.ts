import type { Identity } from '../auth/types.js';
import { listedTeams } from '../protocols/build-tools/teams.js';
import { accountOf } from '../protocols/build-tools/tuist/grants.js';
import type { ClusterStats } from './stats/types.js';

/** By the rule of the kind's own routes: Tuist's teams are projects, and an account stands for all of its own. */
export function mayUse(identity: Identity, kind: string | undefined, team: string): boolean {
  if (identity.teams === undefined) return true;
  if (!kind?.startsWith('tuist-')) return listedTeams(identity).includes(team);
  return identity.teams.some((allowed) => [team, accountOf(team)].includes(allowed.toLowerCase()));
}

export function withOwnTeams(identity: Identity, stats: ClusterStats): ClusterStats {
  const nodes = stats.nodes.map((node) => ({
    ...node,
    teams: node.teams.filter(({ tool, team }) => mayUse(identity, tool, team)),
  }));
  return { ...stats, nodes };
}
