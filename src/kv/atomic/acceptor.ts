import type { Fence } from '../../cluster/fence.js';
import type { Network } from '../../cluster/network.js';
import type { ValueRecord, ValueStore } from '../../store/types.js';
import { INLINE_VALUE_BYTES } from '../limits.js';
import type { MarkNews } from '../purge/marks.js';
import type { Context } from '../quorum/attempt.js';

export interface Ballot {
  fence: Fence;
  id: string;
  ballot: number;
}

export interface Prepare extends Ballot {
  /** The lowest of the revisions that the round may hand out. They end at its ballot. */
  from: number;
  proposer: number;
  heardUpTo: number;
}

/** What an owner holds for the key. Without a record, `version` is its floor. */
export interface Held {
  version: number;
  isRecord: boolean;
  live: boolean;
  origin: string;
  /** Time left; 0 for no expiry. */
  ttlMs: number;
  size: number;
  /** Null if it is large. */
  value: Uint8Array | null;
  meta: Uint8Array | null;
}

/** A number is a refusal, and gives the version to go above. Null comes from a replica that does not count. */
export type PrepareReply = { held: Held; news: MarkNews } | 'busy' | number | null;

export interface Accept extends Ballot {
  origin: string;
  value: Uint8Array | null;
  meta: Uint8Array | null;
  ttlMs: number;
  /** An owner that holds this version keeps its own deadline, so that many rounds do not wear a TTL down. */
  keepsDeadlineOf: number;
  /** This owner's promise had arrived when `ttlMs` was worked out. */
  wasHeard: boolean;
  /** As in a batch. */
  isGrantor?: boolean;
}

/** An owner's side of a round. */
export function serveRounds(node: Context, network: Network, store: ValueStore): void {
  const { replica, membership, runtime, versions } = node;
  const { promises, marks } = replica;
  const counts = (fence: Fence): boolean => membership.admits(fence) && membership.lease.isHeld(runtime.nowMs());
  const boundOf = (id: string): number =>
    Math.max(store.get(id, -1)?.version ?? store.floor(id), promises.floor, marks.highest);

  function heldFor(id: string, valueBytesMax: number): Held {
    const nowMs = runtime.nowMs();
    const record = store.get(id, valueBytesMax);
    const live = record?.live === true && record.deadlineMs > nowMs;
    return {
      version: record?.version ?? store.floor(id),
      isRecord: record !== undefined,
      live,
      origin: record?.origin ?? '',
      ttlMs: live && record.deadlineMs !== Infinity ? record.deadlineMs - nowMs : 0,
      size: record?.size ?? 0,
      value: record?.value ?? null,
      meta: record?.meta ?? null,
    };
  }

  /**
   * A proposer works out at 0 s that a value has 10 s left, and its message reaches this owner at 5 s. Counting from
   * now would keep the value 5 s too long, so a TTL that was running already counts from this owner's own record or
   * promise. Undefined if it has neither.
   */
  function deadlineOf(accept: Accept, record: ValueRecord | undefined, nowMs: number): number | undefined {
    const { id, ballot, ttlMs, keepsDeadlineOf, wasHeard } = accept;
    if (ttlMs === 0) return Infinity;
    if (keepsDeadlineOf === 0) return nowMs + ttlMs;
    if (record?.live && (record.version === keepsDeadlineOf || record.version === ballot)) return record.deadlineMs;
    const promisedAtMs = wasHeard ? promises.madeAtMs(id, ballot) : undefined;
    return promisedAtMs === undefined ? undefined : promisedAtMs + ttlMs;
  }

  network.handle<Prepare>('round.prepare', ({ fence, id, from, ballot, proposer, heardUpTo }): PrepareReply => {
    if (!counts(fence)) return null;
    if (promises.isHeldByAnother(id, proposer)) return 'busy';
    const bound = Math.max(boundOf(id), promises.ballotFor(id));
    if (from <= bound) return bound;
    promises.make(id, ballot, proposer);
    versions.observe(ballot);
    return { held: heldFor(id, INLINE_VALUE_BYTES), news: marks.newsAfter(heardUpTo) };
  });

  network.handle<Ballot>('round.fetch', ({ fence, id }) => (membership.admits(fence) ? heldFor(id, Infinity) : null));

  network.handle<Ballot>('round.yield', ({ id, ballot }) => promises.endHold(id, ballot));

  network.handle<Accept>('round.accept', (accept) => {
    const { fence, id, ballot, origin, value, meta } = accept;
    promises.endHold(id, ballot);
    if (!counts(fence) || ballot < promises.ballotFor(id)) return false;
    if (!accept.isGrantor && !replica.grantor.admitsUngranted()) return false;
    const record = store.get(id, -1);
    // The floors that hold for all keys may have risen since the promise, which then still stands.
    const bound = ballot === promises.ballotFor(id) ? (record?.version ?? 0) : boundOf(id);
    // Repair may have brought this very record here first.
    if (ballot <= bound && record?.version !== ballot) return false;
    const nowMs = runtime.nowMs();
    const deadlineMs = deadlineOf(accept, record, nowMs);
    if (deadlineMs === undefined) return false;
    const kept = value && !marks.coversRecord(id, ballot, meta) ? value : undefined;
    if (!replica.put(id, { version: ballot, origin, deadlineMs, meta: meta ?? undefined }, kept, nowMs)) return false;
    promises.fulfil(id);
    versions.observe(ballot);
    return true;
  });
}
