import { type Agreed, decodeMetadata, isAgreed } from '../metadata.js';
import type { Marks } from '../purge/marks.js';
import { isNewer } from '../quorum/verdict.js';
import type { Held } from './messages.js';
import type { Entry } from './updates.js';

const APPLIED_MAX = 16;

export type Lineage = Pick<Agreed, 'applied' | 'horizon'>;

/** What a round builds on. */
export interface Basis {
  entry: Entry | undefined;
  /** The record that the entry came from. */
  source: Held | undefined;
  /** A value is there that too few of these owners vouch for. Another might. */
  isInDoubt: boolean;
  lineage: Lineage;
}

export const roundOf = (nodeId: string): string => `r${nodeId}`;
export const writeOf = (nodeId: string): string => `w${nodeId}`;

/**
 * In the lineage of a round that kept an earlier deadline: every copy of its record expires on time. A plain write, by
 * contrast, may reach C 5 s late and live 5 s too long there, which only the copies that a read finds beside it correct.
 */
export const ON_TIME = 'd';

export function includes({ applied }: Lineage, who: string, version: number): boolean {
  return applied.some((item) => item[0] === who && item[1] === version);
}

/** A node has one round on a key at a time, so only its latest need be kept. */
export function withApplied(lineage: Lineage, who: string, version: number): Lineage {
  const applied = lineage.applied.filter((item) => item[0] !== who || who[0] === 'w');
  applied.push([who, version]);
  if (applied.length <= APPLIED_MAX) return { applied, horizon: lineage.horizon };
  const dropped = applied.splice(0, applied.length - APPLIED_MAX);
  return { applied, horizon: Math.max(lineage.horizon, ...dropped.map((item) => item[1])) };
}

/** Unlike a read, a round builds on a tombstone too, and of two copies prefers the one that has ended. */
function lastRecordIn(answers: Held[]): Held | undefined {
  let newest: Held | undefined;
  for (const held of answers) {
    if (!held.isRecord) continue;
    const endsNewest = held.version === newest?.version && held.origin === newest.origin && !held.live;
    if (!newest || endsNewest || isNewer(held.version, held.origin, newest.version, newest.origin)) newest = held;
  }
  return newest;
}

/** `answers` are those of the key's owners, at least `needed` of them. */
export function basisOf(id: string, answers: Held[], needed: number, marks: Marks): Basis {
  const lastAgreed = lastRecordIn(answers.filter((held) => isAgreed(held.meta)));
  const lastMetadata = decodeMetadata(lastAgreed?.meta);
  let lineage: Lineage = lastMetadata.agreed ?? { applied: [], horizon: 0 };
  // A second attempt of a plain write that a round has already taken in says nothing new.
  const isRepeat = ({ meta, origin }: Held): boolean =>
    meta !== null && !isAgreed(meta) && includes(lineage, writeOf(origin), decodeMetadata(meta).firstTry);
  const telling = answers.filter((held) => !isRepeat(held));
  const repeats = answers.length - telling.length;

  // Whatever is above the last agreed record may have replaced, or be all that is left of, a later round.
  for (const { version, lostUpTo = Infinity } of answers) {
    if (version <= (lastAgreed?.version ?? 0)) continue;
    lineage = { applied: lineage.applied, horizon: Math.max(lineage.horizon, Math.min(version, lostUpTo)) };
  }

  const newest = lastRecordIn(telling);
  if (!newest) return { entry: undefined, source: undefined, isInDoubt: false, lineage };
  const { tags, firstTry, agreed } = newest === lastAgreed ? lastMetadata : decodeMetadata(newest.meta);
  const since = agreed?.since ?? newest.version;
  const isVouchedFor = repeats + telling.filter((held) => held.version <= newest.version).length >= needed;
  // A write that is passed over here has not taken effect, and its coordinator must make it again.
  if (!agreed && isVouchedFor && !marks.covers(id, tags, since)) {
    lineage = withApplied(lineage, writeOf(newest.origin), firstTry || newest.version);
  }
  if (!newest.live || !isVouchedFor || marks.covers(id, tags, since)) {
    return { entry: undefined, source: undefined, isInDoubt: newest.live && !isVouchedFor, lineage };
  }
  const copies = telling.filter((held) => held.live && held.version === newest.version);
  const entry: Entry = {
    revision: agreed?.revision ?? newest.version,
    origin: newest.origin,
    value: copies.find((held) => held.value && held.origin === newest.origin)?.value ?? undefined,
    ttlMs: Math.min(...copies.map((held) => held.ttlMs)),
    isSameLife: true,
    tags,
    since,
    isLease: agreed?.isLease ?? false,
  };
  return { entry, source: newest, isInDoubt: false, lineage };
}
