import { type ArtifactName, type Artifacts, LIST_LIMIT_MAX, type ListedArtifact } from '../../artifacts/types.js';
import type { Identity } from '../../auth/types.js';
import { badRequest, HttpError } from '../../net/http/errors.js';
import { queryParameter } from '../../net/http/query.js';
import { listedTeams } from '../../protocols/build-tools/teams.js';
import { integerOf } from '../../protocols/rest/parameters.js';
import { mayUse } from '../teams.js';
import { KINDS } from './kinds.js';
import type { ArtifactGroup, ArtifactList, ArtifactRow, ArtifactSummary } from './types.js';

const PAGE_ARTIFACTS = 50;
/** Each page costs every member a scan. */
const SUMMARY_PAGES_MAX = 10;

/** Turborepo's task time, and the link of a Buck rule key. Other kinds keep neither. */
type Meta = { durationMs?: number; sharedKey?: string } | null | undefined;

function isShown(identity: Identity, { kind, team }: ArtifactName): boolean {
  return KINDS.has(kind) && mayUse(identity, kind, team);
}

function filterOf(identity: Identity, query: string): { kind: string | undefined; team: string | undefined } {
  const [kind, team] = ['kind', 'team'].map((name) => queryParameter(query, name));
  if (kind !== undefined && !KINDS.has(kind)) throw badRequest(`kind must be one of ${[...KINDS.keys()].join(', ')}`);
  if (team?.includes('\0')) throw badRequest('a team has no control characters');
  if (team !== undefined && !mayUse(identity, kind, team)) {
    throw new HttpError(403, 'FORBIDDEN', `these credentials may not use the team ${team}`);
  }
  return { kind, team };
}

function rowOf({ name: { kind, team, key }, size, storedAtMs, meta, tier }: ListedArtifact<Meta>): ArtifactRow {
  const ageMs = Math.max(0, Date.now() - storedAtMs);
  return { kind, team, key, size, ageMs, taskMs: meta?.durationMs, tier, sharedKey: meta?.sharedKey };
}

export async function listArtifacts(artifacts: Artifacts, identity: Identity, query: string): Promise<ArtifactList> {
  const { kind, team } = filterOf(identity, query);
  const page = await artifacts.list<Meta>({
    tenant: identity.tenant,
    kind,
    // A cursor spells out an artifact's name, so a caller with teams never pages across those of others.
    team: team ?? (identity.teams && (listedTeams(identity)[0] ?? '')),
    prefix: queryParameter(query, 'prefix'),
    after: queryParameter(query, 'after'),
    limit: Math.min(integerOf(query, 'limit', 1) ?? PAGE_ARTIFACTS, LIST_LIMIT_MAX),
  });
  return { ...page, artifacts: page.artifacts.filter(({ name }) => isShown(identity, name)).map(rowOf) };
}

export async function summarise(artifacts: Artifacts, identity: Identity, query: string): Promise<ArtifactSummary> {
  const filter = { tenant: identity.tenant, ...filterOf(identity, query), limit: LIST_LIMIT_MAX };
  const groups = new Map<string, ArtifactGroup>();
  const partialNodes = new Set<string>();
  let after: string | undefined;
  for (let pages = 0; pages < SUMMARY_PAGES_MAX; pages++) {
    const page = await artifacts.list<Meta>({ ...filter, after });
    for (const node of page.partialNodes) partialNodes.add(node);
    for (const { name, size } of page.artifacts.filter(({ name }) => isShown(identity, name))) {
      const { kind, team } = name;
      const group = groups.get(`${kind}\0${team}`) ?? { kind, team, count: 0, bytes: 0 };
      groups.set(`${kind}\0${team}`, group);
      group.count++;
      group.bytes += size;
    }
    after = page.next;
    if (after === undefined) break;
  }
  return { groups: [...groups.values()], cut: after !== undefined, partialNodes: [...partialNodes] };
}

export function nameInQuery(identity: Identity, query: string): ArtifactName {
  const { kind, team } = filterOf(identity, query);
  const key = queryParameter(query, 'key');
  if (!kind || !team || !key) throw badRequest('the query needs kind, team and key');
  return { tenant: identity.tenant, kind, team, key };
}

export async function deleteArtifact(artifacts: Artifacts, name: ArtifactName): Promise<void> {
  const sharedKey = name.kind === 'buck' ? (await artifacts.stat<Meta>(name))?.meta?.sharedKey : undefined;
  // The entry's other rule keys would go on serving the same poisoned bytes.
  if (sharedKey !== undefined) await artifacts.delete({ ...name, kind: 'buck-shared', key: sharedKey });
  await artifacts.delete(name);
}
