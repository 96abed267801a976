import { HIGH_SHARE } from '../artifacts/tiers/disk/retention.js';
import { Pacer } from '../base/pacer.js';
import type { Runtime } from '../base/runtime.js';
import { createRing, RING_POINTS_PER_NODE } from '../cluster/ring.js';
import type { MemberReport } from '../cluster/types.js';
import type { Core } from '../kv/types.js';
import { HttpError } from '../net/http/errors.js';
import type { DrainPlan, Shortfall } from './drain-warnings.js';
import type { NodeStats, Stats } from './stats/types.js';

/** A member that answered, with the partitions that it owns now and will own after the drain. */
export interface Holder {
  stats: NodeStats;
  before: number;
  after: number;
}

type Use = { usedBytes: number; maxBytes: number } | undefined;

const TIERS: Record<Shortfall['tier'], (stats: NodeStats) => Use> = {
  memory: ({ memory }) => ({ usedBytes: memory.storeUsedBytes, maxBytes: memory.storeMaxBytes }),
  disk: ({ disk }) => (disk ? { usedBytes: disk.usedBytes, maxBytes: disk.maxBytes * HIGH_SHARE } : undefined),
  quota: ({ tenants }) => tenants[0],
};

const sum = (numbers: readonly number[]): number => numbers.reduce((total, each) => total + each, 0);

function bytesPerPartition(holders: readonly Holder[], tier: Shortfall['tier']): number {
  const owners = holders.filter(({ stats, before }) => before > 0 && TIERS[tier](stats));
  const usedBytes = sum(owners.map(({ stats }) => TIERS[tier](stats)?.usedBytes ?? 0));
  return owners.length === 0 ? 0 : usedBytes / sum(owners.map(({ before }) => before));
}

/** Takes all partitions to be equally large. */
export function shortfallsOf(holders: readonly Holder[]): Shortfall[] {
  // With disks and no values, memory holds only second copies of files, and evicting those loses nothing.
  const isAllOnDisk = holders.every(({ stats }) => stats.disk && stats.entries.values === 0);
  const tiers: Shortfall['tier'][] = isAllOnDisk ? ['disk'] : ['memory', 'disk', 'quota'];
  return tiers.flatMap((tier) => {
    const [ownBytes, diskBytes] = [bytesPerPartition(holders, tier), bytesPerPartition(holders, 'disk')];
    const loads = holders.flatMap(({ stats, before, after }) => {
      const use = TIERS[tier](stats);
      if (!use || after === 0) return [];
      const eachBytes = ownBytes + (tier === 'memory' && !stats.disk ? diskBytes : 0);
      const neededBytes = use.usedBytes + eachBytes * (after - before);
      return { neededBytes, fill: after > before ? neededBytes / use.maxBytes : 0 };
    });
    const fullest = Math.max(0, ...loads.map(({ fill }) => fill));
    if (fullest <= 1) return [];
    // A larger node gets no larger share, so the room ends where the first is full.
    const neededBytes = sum(loads.map((load) => load.neededBytes));
    return { tier, neededBytes: Math.round(neededBytes), roomBytes: Math.round(neededBytes / fullest) };
  });
}

/** Works out what draining a member would do, and changes nothing. */
export class DrainPlanner {
  constructor(
    private readonly core: Core,
    private readonly stats: Stats,
    private readonly runtime: Runtime,
  ) {}

  /** With a tenant, its quota is looked at too. */
  async plan(node = this.core.topology.self.id, tenant?: string): Promise<DrainPlan> {
    const { topology } = this.core;
    const { replication } = topology;
    const members = topology.members();
    if (node !== topology.self.id && !members.some(({ id }) => id === node)) {
      throw new HttpError(404, 'NOT_FOUND', `${node} is not a member of this cluster`);
    }
    const staying = members.filter(({ id, state }) => id !== node && (state === 'alive' || state === 'joining'));
    const plan = { node, replication, staying: staying.length, shortfalls: [], partialNodes: [] };
    if (staying.length === 0) return plan;
    const [{ nodes, partialNodes }, shares] = await Promise.all([this.stats.cluster(tenant), this.sharesOf(staying)]);
    const holders = members.flatMap(({ id, partitions }) => {
      const stats = nodes.find((each) => each.id === id);
      return stats ? { stats, before: partitions, after: shares.get(id) ?? 0 } : [];
    });
    return { ...plan, shortfalls: shortfallsOf(holders), partialNodes };
  }

  private async sharesOf(members: readonly MemberReport[]): Promise<Map<string, number>> {
    const { partitionCount } = this.core.store;
    const shape = { partitionCount, ringPointsPerNode: RING_POINTS_PER_NODE };
    const ownersOf = createRing(members, this.core.topology.replication, shape);
    const shares = new Map<string, number>();
    const pacer = new Pacer(this.runtime);
    for (let partition = 0; partition < partitionCount; partition++) {
      for (const { id } of ownersOf(partition)) shares.set(id, (shares.get(id) ?? 0) + 1);
      if (pacer.isSliceOver()) await pacer.pause();
    }
    return shares;
  }
}
