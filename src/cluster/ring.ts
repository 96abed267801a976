import { hash } from 'node:crypto';
import HashRing from 'hashring';
import type { Member } from './types.js';

/** With this many, the fullest of 16 nodes carries about 1.07 times the mean. */
export const RING_POINTS_PER_NODE = 160;

/** The size of the partition table and of the ring. The simulator shrinks both. */
export interface Shape {
  partitionCount: number;
  ringPointsPerNode: number;
}

/** The library cuts each of those MD5 digests into this many places on the ring. */
export const PLACES_PER_POINT = 4;

/** The prefix keeps an id such as `__proto__` harmless. */
function nameOf(id: string): string {
  return `node ${id}`;
}

/** Quicker than the library's own, which makes a `Hash` object each time. */
const md5 = (text: string): Buffer => hash('md5', text, 'buffer');

function hashRingOf(names: readonly string[], pointsPerNode: number): HashRing {
  // Sorting settles colliding points the same way everywhere.
  return new HashRing([...names].sort(), md5, { 'vnode count': pointsPerNode, replicas: PLACES_PER_POINT });
}

/** Every place on the ring of these nodes, ascending. `at` has 32 bits. */
export function ringPointsOf(ids: readonly string[]): { at: number; id: string }[] {
  const names = ids.map(nameOf);
  // The library's typings misdescribe this result.
  const byName = hashRingOf(names, RING_POINTS_PER_NODE).points(names) as unknown as Record<string, number[]>;
  return ids.flatMap((id) => byName[nameOf(id)].map((at) => ({ at, id }))).sort((a, b) => a.at - b.at);
}

/** Gives a partition's owners, primary first, in as many zones as there are. It depends on ids and zones alone. */
export function createRing(
  members: readonly Member[],
  replication: number,
  shape: Shape,
): (partition: number) => Member[] {
  const byName = new Map(members.map((member) => [nameOf(member.id), member]));
  const ring = hashRingOf([...byName.keys()], shape.ringPointsPerNode);
  const copies = Math.min(replication, byName.size);
  const zonesWanted = Math.min(copies, new Set(members.map((member) => member.zone)).size);

  return (partition) => {
    for (let reach = copies; ; reach = Math.min(reach * 2, byName.size)) {
      const walk = ring.range(`partition ${partition}`, reach).map((name) => byName.get(name) as Member);
      if (zonesWanted === 1) return walk;
      const firstOfZone = walk.filter((member, index) => walk.findIndex(({ zone }) => zone === member.zone) === index);
      if (firstOfZone.length < zonesWanted && reach < byName.size) continue;
      return [...new Set([...firstOfZone, ...walk])].slice(0, copies);
    }
  };
}
