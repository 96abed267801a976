import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { decodeMetadata, isAgreed } from '../metadata.js';
import { routeOf } from '../quorum/grouping.js';
import { COUNT_USE, WANT_VALUE } from '../quorum/messages.js';
import { hit, type Reading } from '../quorum/read-attempt.js';
import type { Indexes } from '../types.js';

const PREFETCH_KEYS = 128;

/**
 * Answers the keys that need no other node, in their order and in this turn, and gives the rest. Those are the keys
 * that only this node owns, and under grants from every member, those of which it has a confirmed copy.
 */
export function readLocally(read: Reading, indexes: Indexes, placement: Placement, nowMs: number): Indexes {
  const { ids, node } = read;
  const { cursor, marks, holder } = node.replica;
  const { membership } = node;
  if (read.isRepair || !membership.connected || !membership.lease.isHeld(nowMs)) return indexes;
  const rest: number[] = [];
  let isGranted: boolean | undefined;
  let prefetchedUpTo = 0;
  for (const index of indexes) {
    const route = routeOf(placement, ids.hashes[index]);
    const isOwner = route.selfAt >= 0 && route.isAtRest;
    const isAlone = route.members.length === 1;
    if (isOwner && !isAlone) isGranted ??= read.consistency === 'quorum' && holder.holdsAll(nowMs);
    if (!isOwner || !(isAlone || isGranted)) {
      rest.push(index);
      continue;
    }
    if (index >= prefetchedUpTo) {
      prefetchedUpTo = index + PREFETCH_KEYS;
      cursor.prefetch(ids.hashes, index, prefetchedUpTo);
    }
    const isLive = cursor.seekIn(ids, index, nowMs) && cursor.live && (isAlone || cursor.isConfirmed());
    const agreed = isLive && isAgreed(cursor.meta) ? decodeMetadata(cursor.meta).agreed : null;
    const isPurged = isLive && marks.known.size > 0 && marks.coversRecord(ids.id(index), cursor.version, cursor.meta);
    if (isLive && !agreed?.isLease && !isPurged) {
      hit.version = agreed ? agreed.revision : cursor.version;
      serve(read, index, placement, route, nowMs);
    } else if (isAlone) read.miss(index, true);
    // Another owner may have what this one has lost.
    else rest.push(index);
  }
  hit.bytes = undefined;
  return rest;
}

function serve(read: Reading, index: number, placement: Placement, route: RankedRoute, nowMs: number): void {
  const { cursor } = read.node.replica;
  hit.origin = cursor.origin;
  hit.ttlMs = cursor.deadlineMs === Infinity ? 0 : cursor.deadlineMs - nowMs;
  hit.size = cursor.size;
  hit.meta = cursor.meta;
  hit.ownerIds = route.ownerIds;
  hit.bytes = undefined;
  if (read.flags & WANT_VALUE && read.sink.wants(index, hit)) cursor.locateValue(hit);
  if (read.flags & COUNT_USE && cursor.touch()) {
    // All owners should evict alike.
    for (const [place, member] of route.members.entries()) {
      if (place !== route.selfAt) read.node.outbox(placement, member).hit(read.ids.id(index), cursor.version);
    }
  }
  read.hit(index, hit, true);
}
