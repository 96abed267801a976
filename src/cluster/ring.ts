import HashRing from 'hashring';
import type { Member } from './types.js';

/** With this many, the fullest of 16 nodes carries about 1.07 times the mean. */
export const RING_POINTS_PER_NODE = 160;

/** The size of the partition table and of the ring. The simulator shrinks both. */
export interface Shape {
  partitionCount: number;
  ringPointsPerNode: number;
}

/** Gives a partition's owners, primary first, in as many zones as there are. It depends on ids and zones alone. */
export function createRing(
  members: readonly Member[],
  replication: number,
  shape: Shape,
): (partition: number) => Member[] {
  // The prefix keeps an id such as `__proto__` harmless; sorting settles colliding points the same way everywhere.
  const byName = new Map(members.map((member) => [`node ${member.id}`, member]));
  const ring = new HashRing([...byName.keys()].sort(), 'md5', { 'vnode count': shape.ringPointsPerNode });
  const copies = Math.min(replication, byName.size);
  const zonesWanted = Math.min(copies, new Set(members.map((member) => member.zone)).size);

  return (partition) => {
    for (let reach = copies; ; reach = Math.min(reach * 2, byName.size)) {
      const walk = ring.range(`partition ${partition}`, reach).map((name) => byName.get(name) as Member);
      const firstOfZone = walk.filter((member, index) => walk.findIndex(({ zone }) => zone === member.zone) === index);
      if (firstOfZone.length < zonesWanted && reach < byName.size) continue;
      return [...new Set([...firstOfZone, ...walk])].slice(0, copies);
    }
  };
}
