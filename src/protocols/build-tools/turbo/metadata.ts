import type { IncomingHttpHeaders } from 'node:http';
import type { ArtifactInfo } from '../../../artifacts/types.js';
import { badRequest } from '../../../net/http/errors.js';
import { BYTES_HEADERS } from '../download.js';

/** What is kept with a Turborepo artifact. This is a stored format: add fields, but change none. */
export interface TurboMeta {
  durationMs?: number;
  /** The client's signature. Only clients hold the key. */
  tag?: string;
  sha?: string;
  dirtyHash?: string;
}

const DURATION_HEADER = 'x-artifact-duration';
const TEXT_HEADERS = [
  ['x-artifact-tag', 'tag'],
  ['x-artifact-sha', 'sha'],
  ['x-artifact-dirty-hash', 'dirtyHash'],
] as const;
const TEXT_CHARACTERS_MAX = 600;

export const ARTIFACT_HEADERS: readonly string[] = [
  DURATION_HEADER,
  ...TEXT_HEADERS.map(([header]) => header),
  'x-artifact-client-ci',
  'x-artifact-client-interactive',
];

export function metaOfHeaders(headers: IncomingHttpHeaders): TurboMeta {
  const meta: TurboMeta = {};
  const duration = headers[DURATION_HEADER];
  if (typeof duration === 'string') {
    // turbo takes an artifact with any other duration for a miss, without a word.
    if (!/^\d{1,15}$/.test(duration)) throw badRequest(`${DURATION_HEADER} must be whole milliseconds, 0 or more`);
    meta.durationMs = Number(duration);
  }
  for (const [header, field] of TEXT_HEADERS) {
    const text = headers[header];
    if (typeof text !== 'string') continue;
    if (text.length > TEXT_CHARACTERS_MAX)
      throw badRequest(`${header} is limited to ${TEXT_CHARACTERS_MAX} characters`);
    if (!/^[ -~]*$/.test(text)) throw badRequest(`${header} must be printable ASCII`);
    meta[field] = text;
  }
  return meta;
}

export function headersOfMeta(meta: TurboMeta): string[] {
  const headers = [...BYTES_HEADERS];
  if (meta.durationMs !== undefined) headers.push(DURATION_HEADER, String(meta.durationMs));
  for (const [header, field] of TEXT_HEADERS) {
    const text = meta[field];
    if (text !== undefined) headers.push(header, text);
  }
  return headers;
}

export function batchEntry({ size, meta }: ArtifactInfo<TurboMeta>): object {
  return { size, taskDurationMs: meta.durationMs ?? 0, tag: meta.tag, sha: meta.sha, dirtyHash: meta.dirtyHash };
}
