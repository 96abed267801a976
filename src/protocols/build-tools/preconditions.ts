// If-Match and If-None-Match on artifacts, by RFC 9110, section 13.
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

/** Throws 412 unless what was found may be replaced or deleted. */
export function checkChange(precondition: Precondition | undefined, found: Found): void {
  if (precondition === undefined) return;
  checkMatch(precondition, found);
  if (!names(precondition.matchesNone, found)) return;
  throw new HttpError(412, 'PRECONDITION_FAILED', 'the artifact exists, with an ETag that If-None-Match rules out');
}

/** One change that is made only if its precondition holds for every name that it replaces or deletes. */
export class ConditionalChange {
  private readonly unlocks: (() => void)[] = [];

  constructor(
    private readonly precondition: Precondition,
    private readonly artifacts: Artifacts,
    /** Each once, and in the order that every other change uses, so that no two wait for each other. */
    private readonly names: readonly ArtifactName[],
    private readonly source: { stat(name: ArtifactName): Promise<Found> } = artifacts,
  ) {}

  /**
   * A doomed upload is refused before its body is read. The lock comes only at the end, since an upload that held it
   * while it waited for room could wait for one that has the room and wants the lock.
   */
  async upload<Result>(
    signal: AbortSignal | undefined,
    store: (beforePublish: () => Promise<void>) => Promise<Result>,
  ): Promise<Result> {
    await this.check();
    return store(() => this.lockAndCheck(signal)).finally(() => this.unlock());
  }

  run(change: () => Promise<void>): Promise<void> {
    return this.lockAndCheck()
      .then(change)
      .finally(() => this.unlock());
  }

  private async lockAndCheck(signal?: AbortSignal): Promise<void> {
    for (const name of this.names) this.unlocks.push(await this.artifacts.lock(name, signal));
    await this.check();
  }

  private async check(): Promise<void> {
    const all = await Promise.all(this.names.map((name) => this.source.stat(name)));
    for (const found of all) checkChange(this.precondition, found);
  }

  private unlock(): void {
    for (const unlock of this.unlocks) unlock();
  }
}

/** As `artifacts.put`, if the precondition holds. */
export function putIf(precondition: Precondition | undefined, artifacts: Artifacts): Artifacts['put'] {
  if (precondition === undefined) return artifacts.put;
  return (name, upload) =>
    new ConditionalChange(precondition, artifacts, [name]).upload(upload.signal, (beforePublish) =>
      artifacts.put(name, { ...upload, beforePublish }),
    );
}

export function deleteIf(
  precondition: Precondition | undefined,
  artifacts: Artifacts,
  name: ArtifactName,
): Promise<void> {
  const remove = (): Promise<void> => artifacts.delete(name);
  return precondition ? new ConditionalChange(precondition, artifacts, [name]).run(remove) : remove();
}
