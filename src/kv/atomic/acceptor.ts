import { hashId } from '../../base/ids.js';
import type { VersionClock } from '../../cluster/versions.js';
import type { Stamp, ValueCursor, ValueStore } from '../../store/types.js';
import type { Grantor } from '../local/grantor.js';
import { decodeMetadata, isAgreed } from '../metadata.js';
import type { Marks } from '../purge/marks.js';
import type { Accept, Held, Motion, Prepare, Propose, Vote } from './messages.js';
import type { Promises } from './promises.js';

/** An update must see a value that could be a counter, however full the reply is. */
const ALWAYS_INLINE_BYTES = 64;

/** What an acceptor shares with the owner's side of reads and writes. */
interface Replica {
  readonly cursor: ValueCursor;
  readonly promises: Promises;
  readonly marks: Marks;
  readonly grantor: Grantor;
  readonly events: { lagsOn(id: string, version: number): void };
  put(id: string, stamp: Stamp, value: Uint8Array | undefined, acceptedAtMs: number): boolean;
}

/** An owner's side of a round. The caller has checked the fence. */
export class Acceptor {
  constructor(
    private readonly replica: Replica,
    private readonly store: ValueStore,
    private readonly versions: VersionClock,
  ) {}

  vote(motion: Motion, isLeased: boolean, isGrantor: boolean, valueBytesMax: number, nowMs: number): Vote {
    if (motion.kind === 'prepare') return isLeased ? this.prepare(motion, isGrantor, valueBytesMax, nowMs) : null;
    if (motion.kind === 'propose')
      return isLeased && this.isPrepared(motion, nowMs) && this.accept(motion, isGrantor, nowMs);
    this.replica.promises.endHold(motion.id, motion.ballot);
    return motion.kind === 'accept' && isLeased && this.accept(motion, isGrantor, nowMs);
  }

  held(id: string, valueBytesMax: number, nowMs: number): Held {
    return this.heldAtCursor(id, this.store.cursor.seek(id, hashId(id), nowMs), valueBytesMax, nowMs);
  }

  private heldAtCursor(id: string, isRecord: boolean, valueBytesMax: number, nowMs: number): Held {
    const { cursor } = this.store;
    const live = isRecord && cursor.live;
    return {
      version: isRecord ? cursor.version : this.store.floor(id),
      isRecord,
      live,
      origin: isRecord ? cursor.origin : '',
      ttlMs: live && cursor.deadlineMs !== Infinity ? cursor.deadlineMs - nowMs : 0,
      size: live ? cursor.size : 0,
      value: live && cursor.size <= Math.max(valueBytesMax, ALWAYS_INLINE_BYTES) ? cursor.copyValue() : null,
      meta: (isRecord && cursor.meta) || null,
      lostUpTo: this.store.lineageLostUpTo(id),
    };
  }

  private prepare(
    { id, from, ballot, proposer }: Prepare,
    isGrantor: boolean,
    valueBytesMax: number,
    nowMs: number,
  ): Vote {
    const { promises, marks } = this.replica;
    if (promises.isHeldByAnother(id, proposer, nowMs)) return 'busy';
    const isRecord = this.store.cursor.seek(id, hashId(id), nowMs);
    // A proposer checks its result against the marks itself. One of the first release does not, so it must top them all.
    const bound = Math.max(this.boundAtCursor(id, isRecord), promises.ballotFor(id), isGrantor ? 0 : marks.highest);
    if (from <= bound) return bound;
    promises.make(id, ballot, proposer, nowMs);
    this.versions.observe(ballot);
    return this.heldAtCursor(id, isRecord, valueBytesMax, nowMs);
  }

  /** Whether this owner would have promised, and its answer would have changed nothing. */
  private isPrepared({ id, from, proposer, basis, judgedUpTo, meta }: Propose, nowMs: number): boolean {
    const { promises, marks, cursor, events } = this.replica;
    if (promises.isHeldByAnother(id, proposer, nowMs)) return false;
    const isRecord = cursor.seek(id, hashId(id), nowMs);
    if (from <= Math.max(this.boundAtCursor(id, isRecord), promises.ballotFor(id))) return false;
    const version = isRecord ? cursor.version : this.store.floor(id);
    const hasNews = marks.hasNewsAfter(judgedUpTo);
    if (isRecord && version === basis) {
      if (!cursor.live || !isAgreed(cursor.meta)) return false;
      return !hasNews || !(this.mayBePurged(id, cursor.meta) || this.mayBePurged(id, meta));
    }
    // Without the record whose deadline a proposal keeps, this owner would refuse every later one too. So it pulls it.
    if (version < basis) events.lagsOn(id, basis);
    // Without the proposer's record, it cannot tell what a mark that the proposer lacked would have changed.
    return version < basis && !hasNews;
  }

  private mayBePurged(id: string, meta: Uint8Array | null | undefined): boolean {
    const { tags, agreed } = decodeMetadata(meta);
    // A round that leaves no entry gives 0.
    return agreed !== null && agreed.since > 0 && this.replica.marks.mayCover(id, tags, agreed.since, agreed.isLease);
  }

  private accept(accept: Accept | Propose, isGrantor: boolean, nowMs: number): boolean {
    const { id, ballot, origin, value, meta } = accept;
    const { replica } = this;
    const { promises, marks, cursor } = replica;
    const promised = promises.ballotFor(id);
    if (ballot < promised || !(isGrantor || replica.grantor.admitsUngranted())) return false;
    const isRecord = cursor.seek(id, hashId(id), nowMs);
    const version = isRecord ? cursor.version : 0;
    // The floors that hold for all keys may have risen since the promise, which then still stands.
    const bound = ballot === promised ? version : this.boundAtCursor(id, isRecord);
    // Repair may have brought this very record here first.
    if (ballot <= bound && version !== ballot) return false;
    const deadlineMs = this.deadlineOf(accept, isRecord && cursor.live, nowMs);
    if (deadlineMs === undefined) return false;
    // Every round ends here on every owner, even one that changes nothing. The new record inherits the use.
    if (isRecord && cursor.live && !this.fillsLeaseAtCursor(value)) cursor.touch();
    const kept = value && !marks.coversRecord(id, ballot, meta) ? value : undefined;
    if (!replica.put(id, { version: ballot, origin, deadlineMs, meta: meta ?? undefined }, kept, nowMs)) return false;
    promises.fulfil(id);
    this.versions.observe(ballot);
    return true;
  }

  /** That is the value's first write, and no use of it: a scan that loads under leases is still a scan. */
  private fillsLeaseAtCursor(value: Uint8Array | null): boolean {
    const { cursor } = this.replica;
    return cursor.size === 0 && Boolean(value?.length) && decodeMetadata(cursor.meta).agreed?.isLease === true;
  }

  private boundAtCursor(id: string, isRecord: boolean): number {
    const { promises, cursor } = this.replica;
    return Math.max(isRecord ? cursor.version : this.store.floor(id), promises.ballotFloor);
  }

  /**
   * A proposer works out at 0 s that a value has 10 s left, and its message reaches this owner at 5 s. Counting from
   * now would keep the value 5 s too long, so a TTL that was running already counts from this owner's own record or
   * promise. Undefined if it has neither.
   */
  private deadlineOf(accept: Accept | Propose, isLive: boolean, nowMs: number): number | undefined {
    const { id, ballot, ttlMs, keepsDeadlineOf, wasHeard } = accept;
    const { cursor, promises } = this.replica;
    if (ttlMs === 0) return Infinity;
    if (keepsDeadlineOf === 0) return nowMs + ttlMs;
    if (isLive && (cursor.version === keepsDeadlineOf || cursor.version === ballot)) return cursor.deadlineMs;
    const promisedAtMs = wasHeard ? promises.madeAtMs(id, ballot) : undefined;
    return promisedAtMs === undefined ? undefined : promisedAtMs + ttlMs;
  }
}
