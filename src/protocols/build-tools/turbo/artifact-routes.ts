import type { RouterContext } from '@koa/router';
import type { ArtifactName } from '../../../artifacts/types.js';
import type { Identity } from '../../../auth/types.js';
import { badRequest } from '../../../net/http/errors.js';
import { percentDecode } from '../../../net/http/query.js';
import { receiveJson } from '../body.js';
import { teamOfQuery } from '../teams.js';
import type { AdapterDependencies } from '../types.js';
import { receiveArtifact } from '../upload.js';
import { decodeArchive } from './archive.js';
import { ARTIFACT_HEADERS, batchEntry, metaOfHeaders, type TurboMeta } from './metadata.js';

export const KIND = 'turbo';
const JSON_BYTES_MAX = 1024 * 1024;
const BATCH_HASHES_MAX = 10_000;
/** turbo's hashes are hex, but other clients of these routes have their own. */
const HASH_PATTERN = /^\P{Cc}{1,256}$/u;
const ALLOWED_HEADERS = ['Authorization', 'Content-Type', 'User-Agent', ...ARTIFACT_HEADERS].join(', ');

function nameOf(identity: Identity, team: string, hash: unknown): ArtifactName {
  if (typeof hash !== 'string' || !HASH_PATTERN.test(hash)) {
    throw badRequest('a hash is text of 1 to 256 characters, with no control characters');
  }
  return { tenant: identity.tenant, kind: KIND, team, key: hash };
}

/** The hash is the last part of the path, which may end in a slash. */
export function nameInPath(path: string, query: string, identity: Identity): ArtifactName {
  const end = path.endsWith('/') ? path.length - 1 : path.length;
  const hash = percentDecode(path.slice(path.lastIndexOf('/', end - 1) + 1, end), 'the hash');
  return nameOf(identity, teamOfQuery(identity, query), hash);
}

export function getStatus(context: RouterContext, identity: Identity): void {
  teamOfQuery(identity, context.querystring);
  context.body = { status: 'enabled' };
}

export async function putArtifact(
  context: RouterContext,
  identity: Identity,
  { artifacts }: AdapterDependencies,
): Promise<void> {
  const name = nameInPath(context.path, context.querystring, identity);
  if (name.key === 'status' || name.key === 'events') throw badRequest(`${name.key} is a route, and cannot be a hash`);
  const meta = metaOfHeaders(context.headers);
  await receiveArtifact(context, artifacts, name, () => meta, decodeArchive);
  const path = `/v8/artifacts/${encodeURIComponent(name.key)}?slug=${encodeURIComponent(name.team)}`;
  context.body = { urls: [`${context.protocol}://${context.host}${path}`] };
}

export async function queryArtifacts(
  context: RouterContext,
  identity: Identity,
  { artifacts, admission }: AdapterDependencies,
): Promise<void> {
  const team = teamOfQuery(identity, context.querystring);
  const hashes = ((await receiveJson(context, admission, JSON_BYTES_MAX)) as { hashes?: unknown } | null)?.hashes;
  if (!Array.isArray(hashes)) throw badRequest('the body must be an object with an array named hashes');
  if (hashes.length > BATCH_HASHES_MAX) throw badRequest(`a query is limited to ${BATCH_HASHES_MAX} hashes`);
  const names = [...new Set(hashes)].map((hash) => nameOf(identity, team, hash));
  const entries = names.map(async (name) => {
    const info = await artifacts.stat<TurboMeta>(name);
    return [name.key, info ? batchEntry(info) : null];
  });
  context.body = Object.fromEntries(await Promise.all(entries));
}

/** Only local hits are counted from these reports: a remote one was counted when it was downloaded. */
export async function postEvents(
  context: RouterContext,
  identity: Identity,
  { usage, admission }: AdapterDependencies,
): Promise<void> {
  const team = teamOfQuery(identity, context.querystring);
  const events = await receiveJson(context, admission, JSON_BYTES_MAX);
  if (!Array.isArray(events) || events.some((event) => typeof event?.hash !== 'string')) {
    throw badRequest('the body must be an array of events, each with a hash');
  }
  for (const { source, event, duration } of events) {
    if (source === 'LOCAL' && event === 'HIT') usage?.localHit({ tenant: identity.tenant, kind: KIND, team }, duration);
  }
  context.body = {};
}

/** Unless Authorization is named here, `turbo --preflight` sends the real request without its token. */
export function answerPreflight(context: RouterContext): void {
  context.set('Access-Control-Allow-Methods', 'GET, HEAD, PUT, POST, OPTIONS');
  context.set('Access-Control-Allow-Headers', ALLOWED_HEADERS);
  context.status = 204;
}
