export type Action = 'read' | 'write';

/** What a token may do, as its claims or the Tuist server say. Names are in lower case. */
export interface Grants {
  /** Undefined where only `projects` is given. */
  byAction: Record<Action, ReadonlySet<string>> | undefined;
  projects: ReadonlySet<string>;
  unpaidAccounts: ReadonlySet<string>;
}

export type Finding = 'allowed' | 'unpaid' | 'read-only' | 'unlisted';

/** An older server lists objects with a `full_name`. */
function namesIn(list: unknown): Set<string> {
  const names = Array.isArray(list) ? list.map((each) => each?.full_name ?? each) : [];
  return new Set(names.filter((name) => typeof name === 'string').map((name) => name.toLowerCase()));
}

export function grantsOf(cacheGrants: unknown, projects: unknown, unpaidAccounts: unknown): Grants {
  const project = (cacheGrants as { project?: Partial<Record<Action, unknown>> } | null | undefined)?.project;
  return {
    byAction: cacheGrants ? { read: namesIn(project?.read), write: namesIn(project?.write) } : undefined,
    projects: namesIn(projects),
    unpaidAccounts: namesIn(unpaidAccounts),
  };
}

export function accountOf(project: string): string {
  return project.slice(0, project.indexOf('/'));
}

/** A team of shoal's own credentials is one project, or an account with all its projects. */
export function coversProject(teams: readonly string[] | undefined, project: string): boolean {
  return teams?.some((team) => [project, accountOf(project)].includes(team.toLowerCase())) ?? true;
}

export function findIn({ byAction, projects, unpaidAccounts }: Grants, project: string, action: Action): Finding {
  if (byAction ? byAction.write.has(project) || byAction[action].has(project) : projects.has(project)) return 'allowed';
  if (unpaidAccounts.has(accountOf(project))) return 'unpaid';
  return byAction?.read.has(project) ? 'read-only' : 'unlisted';
}
