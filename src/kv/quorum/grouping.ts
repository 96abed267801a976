import { partitionOfHash } from '../../base/ids.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import { GROUP_BYTES_MAX, GROUP_KEYS_MAX, INLINE_VALUE_BYTES } from '../limits.js';
import type { Group } from './attempt.js';

export interface Routed {
  route: RankedRoute;
  indexes: number[];
  bytes: number;
}

export function routeOf({ routes }: Placement, hash: number): RankedRoute {
  return routes[partitionOfHash(hash, routes.length)];
}

/** Whether all values of the key's partition were dropped from one view to the other, with no trace left. */
export function isResetBetween({ view: before }: Placement, { view: now }: Placement, hash: number): boolean {
  return now.formation !== before.formation || now.resetIn[partitionOfHash(hash, now.resetIn.length)] > before.number;
}

/** Sorts keys by their owners, into sets that each fit a message. A large value is a set by itself. */
export function groupByRoute(placement: Placement, { request, indexes }: Group): Routed[] {
  const all: Routed[] = [];
  const open = new Map<RankedRoute, Routed>();
  let last: Routed | undefined;
  for (const index of indexes) {
    const route = routeOf(placement, request.ids.hashes[index]);
    const bytes = request.bytesOf(index);
    if (bytes > INLINE_VALUE_BYTES) {
      all.push({ route, indexes: [index], bytes });
      continue;
    }
    if (last?.route !== route) last = open.get(route);
    if (!last || last.indexes.length === GROUP_KEYS_MAX || last.bytes >= GROUP_BYTES_MAX) {
      last = { route, indexes: [], bytes: 0 };
      open.set(route, last);
      all.push(last);
    }
    last.indexes.push(index);
    last.bytes += bytes;
  }
  return all;
}
