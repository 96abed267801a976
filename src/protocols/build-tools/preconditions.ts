// If-Match and If-None-Match on artifacts, by RFC 9110, section 13.
import { ConditionalChange } from '../../artifacts/conditional.js';
import type { ArtifactInfo, ArtifactName, Artifacts } from '../../artifacts/types.js';
import { type EntityTags, entityTagsIn } from '../../net/http/entity-tags.js';
import { HttpError } from '../../net/http/errors.js';
import type { Reply } from '../../net/http/reply.js';
import { entityTag } from './range.js';

type Headers = { readonly 'if-match'?: string | undefined; readonly 'if-none-match'?: string | undefined };
type Found = ArtifactInfo<unknown> | undefined;

export interface Precondition {
  matches: EntityTags | undefined;
  matchesNone: EntityTags | undefined;
}

/** Undefined for a plain request. */
export function preconditionOf(headers: Headers): Precondition | undefined {
  const match = headers['if-match'];
  const noneMatch = headers['if-none-match'];
  if (match === undefined && noneMatch === undefined) return undefined;
  return { matches: entityTagsIn(match, 'If-Match'), matchesNone: entityTagsIn(noneMatch, 'If-None-Match') };
}

function names(tags: EntityTags | undefined, found: Found): boolean {
  if (tags === undefined || found === undefined) return false;
  return tags === 'any' || tags.includes(entityTag(found).slice(1, -1));
}

function checkMatch({ matches }: Precondition, found: Found): void {
  if (matches === undefined || names(matches, found)) return;
  throw new HttpError(412, 'PRECONDITION_FAILED', 'the artifact is absent or has an ETag that If-Match does not name');
}

/** The 304 that takes the place of a hit, if any. Throws 412. */
export function notModified(headers: Headers, found: ArtifactInfo<unknown>): Reply | undefined {
  const precondition = preconditionOf(headers);
  if (precondition === undefined) return undefined;
  checkMatch(precondition, found);
  if (!names(precondition.matchesNone, found)) return undefined;
  return { status: 304, headers: ['ETag', entityTag(found)], body: '' };
}

/** Gives a check that throws 412 unless what was found may be replaced or deleted. */
export function conditionOf(precondition: Precondition): (found: Found) => void {
  return (found) => {
    checkMatch(precondition, found);
    if (!names(precondition.matchesNone, found)) return;
    throw new HttpError(412, 'PRECONDITION_FAILED', 'the artifact exists, with an ETag that If-None-Match rules out');
  };
}

/** As `artifacts.put`, if the precondition holds. */
export function putIf(precondition: Precondition | undefined, artifacts: Artifacts): Artifacts['put'] {
  if (precondition === undefined) return artifacts.put;
  return (name, upload) =>
    new ConditionalChange(conditionOf(precondition), artifacts, [name]).upload(upload.signal, (beforePublish) =>
      artifacts.put(name, { ...upload, beforePublish }),
    );
}

export function deleteIf(
  precondition: Precondition | undefined,
  artifacts: Artifacts,
  name: ArtifactName,
): Promise<void> {
  const remove = (): Promise<void> => artifacts.delete(name);
  return precondition ? new ConditionalChange(conditionOf(precondition), artifacts, [name]).run(remove) : remove();
}
