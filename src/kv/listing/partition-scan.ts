import { DATABASE_COUNT, hashId, partitionOfHash, stemOf, tenantOfKeyspace } from '../../base/ids.js';
import { Limiter } from '../../base/limiter.js';
import { Pacer } from '../../base/pacer.js';
import type { Runtime } from '../../base/runtime.js';
import type { Core } from '../types.js';
import { hasTag } from './filter.js';
import { inOneView } from './readiness.js';

/** A reply ends with the partition that reaches this, so that a rare prefix gives short pages and not slow ones. */
const RECORDS_PER_REPLY = 50_000;
const CHARACTERS_PER_KEY = 128;
const CHARACTERS_MIN = 16 * 1024;
const SCANS = { capacity: 2, waitersMax: 64 };

/** A key's _position_ is its partition times this, plus its hash. It is the same on every node and in every view. */
export const POSITIONS_PER_PARTITION = 2 ** 32;

export interface PartitionScanRequest {
  tenant: string;
  /** Walks all databases of `tenant`, which is then a tenant's own name. */
  everyDatabase: boolean;
  prefix: string;
  tag: string | undefined;
  /** The lowest position that is wanted. */
  from: number;
  count: number;
}

export interface PartitionScanReply {
  /**
   * With `sizes` and `positions`, all the live keys that this node holds from `from` up to, but not at, `end`. Each is
   * its id without the `stemOf` the tenant. So none starts with a byte-order mark, which msgpackr may drop.
   */
  keys: string[];
  sizes: number[];
  positions: number[];
  end: number;
  /** The confirmed view that this node was in from start to end, or null. */
  view: string | null;
}

/** Finds this node's next keys by position. It looks only at the partitions that it gives. */
export function createPartitionScanner(
  core: Pick<Core, 'store' | 'isHidden' | 'progress' | 'membership'>,
  runtime: Runtime,
): (request: PartitionScanRequest) => Promise<PartitionScanReply> {
  const { store } = core;
  const scans = new Limiter(runtime, SCANS);

  function keysIn(partition: number, { tenant, everyDatabase, prefix, tag, from }: PartitionScanRequest) {
    const stem = stemOf(tenant);
    const wanted = `\0${prefix}`;
    const found: { key: string; size: number; position: number }[] = [];
    store.values.scan(partition, (id, version, live, size, _origin, meta) => {
      if (!live || !id.startsWith(stem)) return;
      const database = id.charCodeAt(stem.length);
      if (database > 0 && !(everyDatabase && database < DATABASE_COUNT)) return;
      if (!id.startsWith(wanted, stem.length + (database > 0 ? 1 : 0)) || !hasTag(meta, tag)) return;
      const position = positionOf(id, store.partitionCount);
      if (position < from || core.isHidden(id, version, meta)) return;
      found.push({ key: id.slice(stem.length), size, position });
    });
    return found.sort((left, right) => left.position - right.position);
  }

  async function scan(request: PartitionScanRequest): Promise<Omit<PartitionScanReply, 'view'>> {
    const [keys, sizes, positions]: [string[], number[], number[]] = [[], [], []];
    const pacer = new Pacer(runtime);
    let charactersLeft = Math.max(CHARACTERS_MIN, request.count * CHARACTERS_PER_KEY);
    const isFull = (): boolean => keys.length >= request.count || charactersLeft <= 0;
    let partition = Math.floor(request.from / POSITIONS_PER_PARTITION);
    for (let records = 0; partition < store.partitionCount && records < RECORDS_PER_REPLY && !isFull(); partition++) {
      for (const { key, size, position } of keysIn(partition, request)) {
        // No cursor lies between two keys with one hash.
        if (isFull() && position !== positions.at(-1)) return { keys, sizes, positions, end: position };
        keys.push(key);
        sizes.push(size);
        positions.push(position);
        charactersLeft -= key.length;
      }
      records += store.values.count(partition);
      if (pacer.isSliceOver()) await pacer.pause();
    }
    return { keys, sizes, positions, end: partition * POSITIONS_PER_PARTITION };
  }

  return async (request) => {
    const permit = await scans.take(1, tenantOfKeyspace(request.tenant));
    try {
      return await inOneView(core, () => scan(request));
    } finally {
      permit.release();
    }
  };
}

function positionOf(id: string, partitionCount: number): number {
  const hash = hashId(id);
  return partitionOfHash(hash, partitionCount) * POSITIONS_PER_PARTITION + (hash >>> 0);
}
