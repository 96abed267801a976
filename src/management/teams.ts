import type { Identity } from '../auth/types.js';
import { listedTeams } from '../protocols/build-tools/teams.js';
import { coversProject } from '../protocols/build-tools/tuist/grants.js';
import type { ClusterStats } from './stats/types.js';

/** By the rule of the kind's own routes. */
export function mayUse(identity: Identity, kind: string | undefined, team: string): boolean {
  if (identity.teams === undefined) return true;
  return kind?.startsWith('tuist-') ? coversProject(identity.teams, team) : listedTeams(identity).includes(team);
}

export function withOwnTeams(identity: Identity, stats: ClusterStats): ClusterStats {
  const nodes = stats.nodes.map((node) => ({
    ...node,
    teams: node.teams.filter(({ tool, team }) => mayUse(identity, tool, team)),
  }));
  return { ...stats, nodes };
}
