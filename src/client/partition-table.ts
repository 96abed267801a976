// The answer of GET /v1/partitions. The hash repeats that of src/base/ids.ts, and a test holds the two together.

const HASH_SEED = 0x811c9dc5 | 0;

interface Fields {
  tenant: string;
  nodes: string[];
  /** Sets of owners, as indexes into `nodes`. */
  groups: number[][];
  /** For each partition, an index into `groups`. */
  partitions: number[];
}

/** FNV-1a over UTF-16 units. */
function hashOn(state: number, text: string): number {
  let hash = state;
  for (let index = 0; index < text.length; index++) hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  return hash;
}

function partitionOfState(state: number, partitionCount: number): number {
  let hash = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return ((hash ^ (hash >>> 16)) >>> 2) & (partitionCount - 1);
}

/** `prefix` is what a node puts before the keys of the caller's tenant. */
export function partitionOf(prefix: string, key: string, partitionCount: number): number {
  return partitionOfState(hashOn(hashOn(HASH_SEED, prefix), key), partitionCount);
}

function isWellFormed(fields: Partial<Fields> | null): fields is Fields {
  const { tenant, nodes, groups, partitions } = fields ?? {};
  if (typeof tenant !== 'string' || !Array.isArray(nodes) || !Array.isArray(groups) || !Array.isArray(partitions)) {
    return false;
  }
  const isPowerOfTwo = Number.isInteger(Math.log2(partitions.length));
  const isGroup = (group: number): boolean => Number.isInteger(group) && group >= 0 && group < groups.length;
  return isPowerOfTwo && groups.every(Array.isArray) && partitions.every(isGroup);
}

/** Which nodes own which keys of one tenant. */
export class PartitionTable {
  private readonly seed: number;

  private constructor(private readonly fields: Fields) {
    this.seed = hashOn(HASH_SEED, `v${fields.tenant === 'default' ? '' : fields.tenant}\0`);
  }

  /** Undefined for anything but a table. */
  static parse(body: Buffer): PartitionTable | undefined {
    try {
      const fields = JSON.parse(body.toString());
      return isWellFormed(fields) ? new PartitionTable(fields) : undefined;
    } catch {
      return undefined;
    }
  }

  groupOf(key: string): number {
    const { partitions } = this.fields;
    return partitions[partitionOfState(hashOn(this.seed, key), partitions.length)];
  }

  /** For each group, whether the node is in it. Undefined if the table does not name the node. */
  groupsWith(nodeId: string): boolean[] | undefined {
    const place = this.fields.nodes.indexOf(nodeId);
    return place < 0 ? undefined : this.fields.groups.map((group) => group.includes(place));
  }
}
