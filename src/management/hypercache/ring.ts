import { ringPointsOf } from '../../cluster/ring.js';
import type { Topology } from '../../cluster/types.js';

/** Gives the body of `GET /cluster/ring`. It is hashed anew only when the members on the ring change. */
export function createRingReport(topology: Topology): () => string {
  let last = { key: '', json: '' };
  return () => {
    const members = topology.members();
    const staying = members.filter(({ leaving }) => !leaving);
    const ids = (staying.length > 0 ? staying : members).map(({ id }) => id);
    const key = JSON.stringify(ids);
    if (key !== last.key) {
      // A point has 32 bits. As the high half of 64 it keeps its place on the circle.
      const vnodes = ringPointsOf(ids).map(({ at, id }) => `${at.toString(16).padStart(8, '0')}00000000:${id}`);
      last = { key, json: JSON.stringify({ count: vnodes.length, vnodes }) };
    }
    return last.json;
  };
}
