import type { ArtifactScope } from './types.js';

/** Clients name teams freely, so each tenant gets only a part of the rows. */
export const TEAM_ROWS_MAX = { perTenant: 200, all: 2000 };
/** Durations are the clients' word. One above this is taken for a mistake. */
const TASK_MS_MAX = 24 * 60 * 60 * 1000;

export interface Lookups {
  hits: number;
  misses: number;
}

export interface BuildStats extends Lookups {
  /** The task durations of the hits. */
  savedMs: number;
  /** What Turborepo reports of hits in its own machine's cache. They are not part of the figures above. */
  localHits: number;
  localSavedMs: number;
}

export interface TeamStats extends BuildStats {
  tenant: string;
  tool: string;
  team: string;
}

function newBuildStats(): BuildStats {
  return { hits: 0, misses: 0, savedMs: 0, localHits: 0, localSavedMs: 0 };
}

function plausibleMs(durationMs: unknown): number {
  return typeof durationMs === 'number' && durationMs > 0 && durationMs <= TASK_MS_MAX ? Math.round(durationMs) : 0;
}

/** What build tools found and did not find through this node, and the time that it saved them. */
export class BuildUsage {
  private readonly byTool = new Map<string, BuildStats>();
  private readonly byTenant = new Map<string, Map<string, TeamStats>>();
  private readonly changed = new Set<TeamStats>();
  private teamRows = 0;

  hit(scope: ArtifactScope, taskMs: unknown): void {
    const savedMs = plausibleMs(taskMs);
    for (const row of this.rowsOf(scope)) {
      row.hits++;
      row.savedMs += savedMs;
    }
  }

  miss(scope: ArtifactScope): void {
    for (const row of this.rowsOf(scope)) row.misses++;
  }

  localHit(scope: ArtifactScope, taskMs: unknown): void {
    const savedMs = plausibleMs(taskMs);
    for (const row of this.rowsOf(scope)) {
      row.localHits++;
      row.localSavedMs += savedMs;
    }
  }

  tools(): Record<string, BuildStats> {
    return Object.fromEntries([...this.byTool].map(([tool, row]) => [tool, { ...row }]));
  }

  teamsOf(tenant: string): TeamStats[] {
    return [...(this.byTenant.get(tenant)?.values() ?? [])].map((row) => ({ ...row }));
  }

  /** The teams' rows that have changed since the last call. */
  takeChanged(): TeamStats[] {
    const rows = [...this.changed].map((row) => ({ ...row }));
    this.changed.clear();
    return rows;
  }

  private rowsOf(scope: ArtifactScope): BuildStats[] {
    let tool = this.byTool.get(scope.kind);
    if (!tool) {
      tool = newBuildStats();
      this.byTool.set(scope.kind, tool);
    }
    const team = this.teamRowOf(scope);
    if (team) this.changed.add(team);
    return team ? [tool, team] : [tool];
  }

  private teamRowOf({ tenant, kind, team }: ArtifactScope): TeamStats | undefined {
    const rows = this.byTenant.get(tenant) ?? new Map<string, TeamStats>();
    const key = `${kind}\0${team}`;
    let row = rows.get(key);
    if (row || rows.size >= TEAM_ROWS_MAX.perTenant || this.teamRows >= TEAM_ROWS_MAX.all) return row;
    // A slice of a request's head would keep all of that head in memory.
    row = { tenant, tool: kind, team: Buffer.from(team).toString(), ...newBuildStats() };
    this.byTenant.set(tenant, rows.set(`${kind}\0${row.team}`, row));
    this.teamRows++;
    return row;
  }
}
