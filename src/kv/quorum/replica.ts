import { hashId } from '../../base/ids.js';
import { broken } from '../../base/invariant.js';
import type { Runtime } from '../../base/runtime.js';
import type { Membership } from '../../cluster/membership.js';
import type { Network } from '../../cluster/network.js';
import type { VersionClock } from '../../cluster/versions.js';
import type { Stamp, ValueCursor, ValueStore } from '../../store/types.js';
import { Acceptor } from '../atomic/acceptor.js';
import { isPromise, type Vote } from '../atomic/messages.js';
import { Promises } from '../atomic/promises.js';
import { BATCH_BYTES_MAX, GROUP_KEYS_MAX, INLINE_VALUE_BYTES } from '../limits.js';
import type { Grantor } from '../local/grantor.js';
import type { Holder } from '../local/holder.js';
import { decodeMetadata, isAgreed } from '../metadata.js';
import { Marks } from '../purge/marks.js';
import type { NearWaits } from '../types.js';
import {
  ACCEPTED,
  Answer,
  type Batch,
  type BatchReply,
  CHANGE_FIELDS,
  Change,
  CONFIRMED,
  COUNT_USE,
  changedIds,
  DEAD,
  INFORMED,
  isOvertaken,
  LIVE,
  NEEDS_ROUND,
  NO_ROOM,
  NOTHING,
  TRUST_ONE,
  UNORDERED,
  WANT_LARGE_VALUE,
  WANT_VALUE,
  WARMED,
} from './messages.js';
import { type PackedBatch, packReply, unpackBatch } from './packing.js';

const change = new Change();
const answer = new Answer();

export interface ReplicaEvents {
  /** With a version that the other owners probably hold and this one does not. */
  lagsOn(id: string, version: number): void;
  /** Another node would have taken this one's word for these keys, had its copies been confirmed. */
  wantsConfirmed(ids: string[]): void;
}

/** An owner's side of reads and writes. */
export class Replica {
  lastWriteAtMs = -Infinity;
  readonly acceptor: Acceptor;
  readonly promises: Promises;
  readonly marks: Marks;
  /** After `look`, it is at that record. */
  readonly cursor: ValueCursor;

  constructor(
    private readonly runtime: Runtime,
    private readonly store: ValueStore,
    private readonly membership: Membership,
    private readonly versions: VersionClock,
    readonly grantor: Grantor,
    readonly holder: Holder,
    readonly near: NearWaits,
    readonly events: ReplicaEvents,
  ) {
    this.promises = new Promises(runtime);
    this.marks = new Marks(runtime, versions, (name) => near.purged(name));
    this.cursor = store.cursor;
    this.acceptor = new Acceptor(this, store, versions);
  }

  serve({ fence, origin, isGrantor, heardUpTo, reads, changes, hits, motions = [] }: Batch): BatchReply {
    if (!this.membership.admits(fence)) return null;
    if (changes.length > 0 && !isGrantor && !this.grantor.admitsUngranted()) return null;
    const { cursor } = this;
    const nowMs = this.runtime.nowMs();
    const outcomes: number[] = [];
    this.forEachId(changes, CHANGE_FIELDS, (at, hash) => {
      change.load(changes, at);
      const outcome = this.accept(change, hash, origin, nowMs);
      outcomes.push(isOvertaken(outcome) && !isGrantor ? -outcome : outcome);
    });
    const answers: unknown[] = [];
    const unconfirmed: string[] = [];
    let bytesLeft = BATCH_BYTES_MAX;
    this.forEachId(reads, 2, (at, hash) => {
      const flags = reads[at + 1] as number;
      this.look(reads[at] as string, hash, nowMs, answer);
      if (answer.holds === LIVE) {
        if (flags & COUNT_USE && cursor.touch()) answer.holds = WARMED;
        if (flags & TRUST_ONE && this.holder.holdsAll(nowMs)) {
          if (cursor.isConfirmed()) answer.holds += CONFIRMED;
          else unconfirmed.push(reads[at] as string);
        }
        if (
          flags & WANT_LARGE_VALUE ||
          (flags & WANT_VALUE && answer.size <= Math.min(INLINE_VALUE_BYTES, bytesLeft))
        ) {
          answer.value = cursor.copyValue();
          bytesLeft -= answer.size;
        }
      }
      answer.pushTo(answers);
    });
    this.forEachId(hits, 2, (at, hash) => this.noteHit(hits[at] as string, hash, hits[at + 1] as number, nowMs));
    const leased = this.membership.lease.isHeld(nowMs);
    const votes: Vote[] = [];
    if (motions.length > 1) cursor.prefetch(motions.slice(0, GROUP_KEYS_MAX).map(({ id }) => hashId(id)));
    for (const motion of motions) {
      const vote = this.acceptor.vote(
        motion,
        leased,
        isGrantor === true,
        Math.min(INLINE_VALUE_BYTES, bytesLeft),
        nowMs,
      );
      if (isPromise(vote)) bytesLeft -= vote.value?.length ?? 0;
      votes.push(vote);
    }
    // Either may be large, and would otherwise stay until the next message.
    change.value = answer.value = null;
    if (unconfirmed.length > 0) this.events.wantsConfirmed(unconfirmed);
    return { leased, answers, outcomes, votes, news: this.marks.newsAfter(heardUpTo) };
  }

  /** Fills in all of an answer but its value. */
  look(id: string, hash: number, nowMs: number, into: Answer): void {
    const { cursor } = this;
    const isRecord = cursor.seek(id, hash, nowMs);
    const isLive = isRecord && cursor.live;
    into.bound = isRecord ? cursor.version : this.store.floor(id);
    into.holds = isLive ? LIVE : isRecord ? DEAD : NOTHING;
    into.origin = isLive ? cursor.origin : '';
    into.ttlMs = isLive && cursor.deadlineMs !== Infinity ? cursor.deadlineMs - nowMs : 0;
    into.size = isLive ? cursor.size : 0;
    into.value = null;
    into.meta = (isLive && cursor.meta) || null;
  }

  accept({ id, version, ttlMs, value, meta, flags }: Change, hash: number, origin: string, nowMs: number): number {
    const { cursor } = this;
    const isRecord = cursor.seek(id, hash, nowMs);
    const bound = isRecord ? cursor.version : this.store.floor(id);
    const needsRound = (isRecord && isAgreed(cursor.meta)) || this.promises.has(id) || this.mayRepeat(id, meta);
    if (needsRound && !(flags & UNORDERED)) return NEEDS_ROUND;
    const purgedAt = value && version < this.marks.highest ? this.marks.over(id, decodeMetadata(meta).tags) : 0;
    const isCovered = version < purgedAt;
    // A purge is acknowledged at version 100. A, whose clock is slow, then writes at 90: refused, it tries again higher.
    // An informed attempt is above every earlier purge, so a mark that covers it overlaps it, and may delete it.
    if (version <= this.promises.ballotFloor || (isCovered && !(flags & INFORMED))) {
      return Math.max(bound, this.promises.ballotFloor, purgedAt);
    }
    this.versions.observe(version);
    if (version > bound) {
      const stamp = { version, origin, deadlineMs: ttlMs > 0 ? nowMs + ttlMs : Infinity, meta: meta ?? undefined };
      return this.put(id, stamp, value && !isCovered ? value : undefined, nowMs) ? ACCEPTED : NO_ROOM;
    }
    if (!isRecord && value) this.events.lagsOn(id, version);
    if (!isRecord || (version === bound && cursor.origin !== origin)) return bound;
    this.store.restartGhostTime(id);
    // An informed write is above all that was acknowledged before it began, so a higher record is a concurrent write
    // that may as well have come second. Refusing it would let the writers of a hot key refuse each other for ever.
    return flags & INFORMED && version < bound ? ACCEPTED : -bound;
  }

  /** Every record comes in here. A write gives the time at which it is accepted; a repair gives none. */
  put(id: string, stamp: Stamp, value: Uint8Array | undefined, acceptedAtMs?: number): boolean {
    this.near.changed(id);
    try {
      if (!this.store.put(id, stamp, value, acceptedAtMs !== undefined, acceptedAtMs)) return false;
    } catch (error) {
      broken('the store failed half-way through a write', error);
    }
    if (acceptedAtMs !== undefined) this.lastWriteAtMs = acceptedAtMs;
    return true;
  }

  /** A new owner cannot know what became of the rounds before its time. */
  inherit(partition: number, highestBallot: number): void {
    this.promises.raiseFloor(highestBallot);
    this.store.loseLineage(partition, highestBallot);
  }

  /** Whether this is a later try of a write, and a round that built on the first may have gone from here. */
  private mayRepeat(id: string, meta: Uint8Array | null): boolean {
    const lostUpTo = meta ? this.store.lineageLostUpTo(id) : 0;
    const firstTry = lostUpTo > 0 ? decodeMetadata(meta).firstTry : 0;
    return firstTry > 0 && firstTry <= lostUpTo;
  }

  /** `items` are laid out flat, each with its id first. */
  private forEachId(items: readonly unknown[], fields: number, visit: (at: number, hash: number) => void): void {
    for (let start = 0; start < items.length; start += GROUP_KEYS_MAX * fields) {
      const end = Math.min(items.length, start + GROUP_KEYS_MAX * fields);
      const hashes: number[] = [];
      for (let at = start; at < end; at += fields) hashes.push(hashId(items[at] as string));
      this.cursor.prefetch(hashes);
      for (let each = 0; each < hashes.length; each++) visit(start + each * fields, hashes[each]);
    }
  }

  /** Keeps the owners' ideas of what is popular alike, and finds the ones that lack a value in use. */
  private noteHit(id: string, hash: number, version: number, nowMs: number): void {
    const { cursor } = this;
    if (!cursor.seek(id, hash, nowMs) || cursor.version < version) this.events.lagsOn(id, version);
    else if (cursor.live) cursor.touch();
  }
}

/** A reply has the form of its request. It waits until no near client of this node holds what the batch replaced. */
export function serveBatches(network: Network, replica: Replica): void {
  network.handle<Batch | PackedBatch>('values', (message) => {
    const isPacked = message instanceof Uint8Array;
    const batch = isPacked ? unpackBatch(message) : message;
    const reply = replica.serve(batch);
    return replica.near.whenSettled(isPacked ? packReply(reply) : reply, () => changedIds(batch));
  });
}
