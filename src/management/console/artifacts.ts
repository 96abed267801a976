import {
  type ArtifactName,
  type ArtifactQuery,
  type Artifacts,
  LIST_LIMIT_MAX,
  type ListedArtifact,
} from '../../artifacts/types.js';
import type { Identity } from '../../auth/types.js';
import { badRequest, HttpError } from '../../net/http/errors.js';
import { queryParameter } from '../../net/http/query.js';
import {
  KEY_KIND as BUCK_KEY_KIND,
  SHARED_KIND as BUCK_SHARED_KIND,
} from '../../protocols/build-tools/buck/entries.js';
import { integerOf } from '../../protocols/rest/parameters.js';
import { mayUse, teamFiltersOf } from '../teams.js';
import { KINDS } from './kinds.js';
import type { ArtifactGroup, ArtifactList, ArtifactRow, ArtifactSummary } from './types.js';

const PAGE_ARTIFACTS = 50;
/** Each page costs every member a scan. */
const SUMMARY_PAGES_MAX = 10;

/** Turborepo's task time, and the link of a Buck rule key. Other kinds keep neither. */
type Meta = { durationMs?: number; sharedKey?: string } | null | undefined;

function filterOf(identity: Identity, query: string): Omit<ArtifactQuery, 'limit'> {
  const [kind, team] = ['kind', 'team'].map((name) => queryParameter(query, name));
  if (kind !== undefined && !KINDS.has(kind)) throw badRequest(`kind must be one of ${[...KINDS.keys()].join(', ')}`);
  if (team?.includes('\0')) throw badRequest('a team has no control characters');
  const kinds = kind === undefined ? [...KINDS.keys()] : [kind];
  if (team !== undefined && !kinds.some((each) => mayUse(identity, each, team))) {
    throw new HttpError(403, 'FORBIDDEN', `these credentials may not use the team ${team}`);
  }
  return { tenant: identity.tenant, kind, team, within: kinds.flatMap((each) => teamFiltersOf(identity, each)) };
}

function rowOf({ name: { kind, team, key }, size, storedAtMs, meta, tier }: ListedArtifact<Meta>): ArtifactRow {
  const ageMs = Math.max(0, Date.now() - storedAtMs);
  return { kind, team, key, size, ageMs, taskMs: meta?.durationMs, tier, sharedKey: meta?.sharedKey };
}

export async function listArtifacts(artifacts: Artifacts, identity: Identity, query: string): Promise<ArtifactList> {
  const page = await artifacts.list<Meta>({
    ...filterOf(identity, query),
    // A hash that is copied from a build's output often brings a space along.
    prefix: queryParameter(query, 'prefix')?.trim(),
    after: queryParameter(query, 'after'),
    limit: Math.min(integerOf(query, 'limit', 1) ?? PAGE_ARTIFACTS, LIST_LIMIT_MAX),
  });
  return { ...page, artifacts: page.artifacts.map(rowOf) };
}

export async function summarise(artifacts: Artifacts, identity: Identity, query: string): Promise<ArtifactSummary> {
  const filter = { ...filterOf(identity, query), limit: LIST_LIMIT_MAX };
  const groups = new Map<string, ArtifactGroup>();
  const partialNodes = new Set<string>();
  let after: string | undefined;
  for (let pages = 0; pages < SUMMARY_PAGES_MAX; pages++) {
    const page = await artifacts.list<Meta>({ ...filter, after });
    for (const node of page.partialNodes) partialNodes.add(node);
    for (const { name, size } of page.artifacts) {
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

/** Gives whether it was found. If not, a node that is away may still hold it, so it is deleted all the same. */
export async function deleteArtifact(artifacts: Artifacts, name: ArtifactName): Promise<boolean> {
  const found = await artifacts.stat<Meta>(name);
  const sharedKey = name.kind === BUCK_KEY_KIND ? found?.meta?.sharedKey : undefined;
  // The entry's other rule keys would go on serving the same poisoned bytes.
  if (sharedKey !== undefined) await artifacts.delete({ ...name, kind: BUCK_SHARED_KIND, key: sharedKey });
  await artifacts.delete(name);
  return found !== undefined;
}
