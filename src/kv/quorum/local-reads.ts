import type { Placement } from '../../cluster/placement.js';
import { decodeMetadata, isAgreed } from '../metadata.js';
import type { Indexes } from '../types.js';
import { routeOf } from './grouping.js';
import { COUNT_USE, WANT_VALUE } from './messages.js';
import { hit, type Reading } from './read-attempt.js';

const PREFETCH_KEYS = 128;

/** Answers the keys that need no other node, in their order and in this turn. Gives the rest. */
export function readLocally(read: Reading, indexes: Indexes, placement: Placement, nowMs: number): Indexes {
  const { ids, node } = read;
  const { cursor, marks } = node.replica;
  const { membership } = node;
  if (read.isRepair || !membership.connected || !membership.lease.isHeld(nowMs)) return indexes;
  const rest: number[] = [];
  for (let row = 0; row < indexes.length; row++) {
    const index = indexes[row];
    const route = routeOf(placement, ids.hashes[index]);
    if (route.members.length > 1 || route.selfAt < 0 || route.ownersNeeded > 1 || route.ownerMask === 0) {
      rest.push(index);
      continue;
    }
    if (row % PREFETCH_KEYS === 0) cursor.prefetch(ids.hashes, index, index + PREFETCH_KEYS);
    const isLive = cursor.seekIn(ids, index, nowMs) && cursor.live;
    const agreed = isLive && isAgreed(cursor.meta) ? decodeMetadata(cursor.meta).agreed : null;
    const isPurged = isLive && marks.known.size > 0 && marks.coversRecord(ids.id(index), cursor.version, cursor.meta);
    if (!isLive || agreed?.isLease || isPurged) {
      read.miss(index);
      continue;
    }
    hit.version = agreed ? agreed.revision : cursor.version;
    hit.origin = cursor.origin;
    hit.ttlMs = cursor.deadlineMs === Infinity ? 0 : cursor.deadlineMs - nowMs;
    hit.size = cursor.size;
    hit.meta = cursor.meta;
    hit.ownerIds = route.ownerIds;
    hit.bytes = undefined;
    if (read.flags & WANT_VALUE && read.sink.wants(index, hit)) cursor.locateValue(hit);
    if (read.flags & COUNT_USE) cursor.touch();
    read.hit(index, hit);
  }
  hit.bytes = undefined;
  return rest;
}
