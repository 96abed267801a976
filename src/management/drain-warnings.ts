// The console's page uses this file too, so it imports nothing of Node.js.
import { formatSize } from '../settings/size.js';

/** An estimate, for the nodes that stay and with all copies. */
export interface Shortfall {
  tier: 'memory' | 'disk' | 'quota';
  neededBytes: number;
  roomBytes: number;
}

/** The body of `GET /drain/plan`. */
export interface DrainPlan {
  node: string;
  replication: number;
  /** The other members that are up and not draining. */
  staying: number;
  shortfalls: Shortfall[];
  /** Members that gave no figures. */
  partialNodes: string[];
}

const PLACES: Record<Shortfall['tier'], string> = {
  memory: 'in memory',
  disk: 'on disk',
  quota: "within your tenant's quota",
};

function describeShortfall({ tier, neededBytes, roomBytes }: Shortfall): string {
  const [needed, room, rest] = [neededBytes, roomBytes, neededBytes - roomBytes].map(formatSize);
  return (
    `The data will not fit: the nodes that stay would hold ${needed} ${PLACES[tier]}, and have room for ${room}. ` +
    `Up to ${rest} would be evicted. Add a node first if you can.`
  );
}

/** Whole sentences, the gravest first. */
export function warningsOf({ staying, replication, shortfalls, partialNodes }: DrainPlan): string[] {
  if (staying === 0) return ['No other node is up to take its data. Once it drains, it refuses writes of keys.'];
  const warnings = shortfalls.map(describeShortfall);
  if (staying < replication) {
    warnings.push(
      `That leaves ${staying} ${staying === 1 ? 'node' : 'nodes'} up, too few to keep ${replication} copies.`,
    );
  }
  if (partialNodes.length > 0) warnings.push(`No answer from ${partialNodes.join(', ')}, so the room is a guess.`);
  return warnings;
}
