import type { Runtime } from '../../base/runtime.js';
import type { Membership } from '../../cluster/membership.js';
import type { VersionClock } from '../../cluster/versions.js';
import type { ValueStore } from '../../store/types.js';
import { Promises } from '../atomic/promises.js';
import { BATCH_BYTES_MAX, INLINE_VALUE_BYTES } from '../limits.js';
import { isAgreed } from '../metadata.js';
import { Marks } from '../purge/marks.js';
import {
  ACCEPTED,
  type Answer,
  type Batch,
  type BatchReply,
  CHANGE_FIELDS,
  type Change,
  COUNT_USE,
  changeAt,
  DEAD,
  INFORMED,
  LIVE,
  NEEDS_ROUND,
  NO_ROOM,
  NOTHING,
  pushAnswer,
  UNORDERED,
  WANT_LARGE_VALUE,
  WANT_VALUE,
  WARMED,
} from './messages.js';

/** An owner's side of reads and writes. */
export class Replica {
  lastWriteAtMs = -Infinity;
  readonly promises: Promises;
  readonly marks: Marks;

  constructor(
    private readonly runtime: Runtime,
    private readonly store: ValueStore,
    private readonly membership: Membership,
    private readonly versions: VersionClock,
    /** Called with a version that the other owners probably hold and this one does not. */
    private readonly lagsOn: (id: string, version: number) => void,
  ) {
    this.promises = new Promises(runtime);
    this.marks = new Marks(runtime);
  }

  serve({ fence, origin, heardUpTo, reads, changes, hits }: Batch): BatchReply {
    if (!this.membership.admits(fence)) return null;
    const nowMs = this.runtime.nowMs();
    const outcomes: number[] = [];
    for (let at = 0; at < changes.length; at += CHANGE_FIELDS) {
      outcomes.push(this.accept(changeAt(changes, at), origin, nowMs));
    }
    const answers: unknown[] = [];
    let bytesLeft = BATCH_BYTES_MAX;
    for (let at = 0; at < reads.length; at += 2) {
      const flags = reads[at + 1] as number;
      const inlineBytes = flags & WANT_LARGE_VALUE ? Infinity : Math.min(INLINE_VALUE_BYTES, bytesLeft);
      const answer = this.answer(reads[at] as string, flags, inlineBytes, nowMs);
      if (answer.value) bytesLeft -= answer.size;
      pushAnswer(answers, answer);
    }
    for (let at = 0; at < hits.length; at += 2) this.noteHit(hits[at] as string, hits[at + 1] as number);
    return { leased: this.membership.lease.isHeld(nowMs), answers, outcomes, news: this.marks.newsAfter(heardUpTo) };
  }

  answer(id: string, flags: number, valueBytesMax: number, nowMs: number): Answer {
    const record = this.store.get(id, flags & WANT_VALUE ? valueBytesMax : -1);
    if (!record?.live || record.deadlineMs <= nowMs) {
      const bound = record ? record.version : this.store.floor(id);
      return { bound, holds: record ? DEAD : NOTHING, origin: '', ttlMs: 0, size: 0, value: null, meta: null };
    }
    return {
      bound: record.version,
      holds: flags & COUNT_USE && this.store.touch(id) ? WARMED : LIVE,
      origin: record.origin,
      ttlMs: record.deadlineMs === Infinity ? 0 : record.deadlineMs - nowMs,
      size: record.size,
      value: record.value ?? null,
      meta: record.meta ?? null,
    };
  }

  accept({ id, version, ttlMs, value, meta, flags }: Change, origin: string, nowMs: number): number {
    const record = this.store.get(id, -1);
    const bound = record ? record.version : this.store.floor(id);
    if (!(flags & UNORDERED) && (isAgreed(record?.meta) || this.promises.has(id))) return NEEDS_ROUND;
    const writeFloor = Math.max(this.promises.floor, this.marks.highest);
    if (version <= writeFloor) return Math.max(bound, writeFloor);
    this.versions.observe(version);
    if (version > bound) {
      const stamp = { version, origin, deadlineMs: ttlMs > 0 ? nowMs + ttlMs : Infinity, meta: meta ?? undefined };
      if (!this.store.put(id, stamp, value ?? undefined, true)) return NO_ROOM;
      this.lastWriteAtMs = nowMs;
      return ACCEPTED;
    }
    // An informed write is above all that was acknowledged before it began, so a higher record is a concurrent write
    // that may as well have come second. Refusing it would let the writers of a hot key refuse each other for ever.
    if (record && flags & INFORMED && version < bound) {
      this.store.restartGhostTime(id);
      return ACCEPTED;
    }
    if (!record && value) this.lagsOn(id, version);
    return bound;
  }

  /** Keeps the owners' ideas of what is popular alike, and finds the ones that lack a value in use. */
  noteHit(id: string, version: number): void {
    const record = this.store.get(id, -1);
    if (record && record.version >= version) this.store.touch(id);
    else this.lagsOn(id, version);
  }
}
