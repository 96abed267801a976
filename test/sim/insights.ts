// Simulated nodes that keep insights, and cache-aside loads to hold their curve against.

import { ignore } from '../../src/base/runtime.js';
import type { Network } from '../../src/cluster/network.js';
import { Insights } from '../../src/kv/insights/insights.js';
import type { InsightsQuery, InsightsReport, Load } from '../../src/kv/insights/types.js';
import { keysOf } from '../../src/kv/service.js';
import type { Core } from '../../src/kv/types.js';
import type { SimProcess } from './process.js';
import { type SimNode, World, type WorldOptions } from './world.js';

/** What the smallest node has. */
export const INSIGHT_BYTES_MIN = 1 << 20;
const SOURCE = Buffer.alloc(2 << 20);

export interface Entry {
  key: string;
  bytes: number;
  ttlMs?: number;
  tags?: string[];
  keyspace?: string;
}

export class InsightWorld extends World {
  private constructor(
    options: WorldOptions,
    private readonly byCore: Map<Core, Insights>,
  ) {
    super(options);
  }

  static async start(
    { size = 3, ...options }: WorldOptions,
    insightBytes = INSIGHT_BYTES_MIN,
    load: Load = { busyShare: 0, cpuShare: 0 },
  ): Promise<InsightWorld> {
    const byCore = new Map<Core, Insights>();
    let attached: [Network, SimProcess];
    const tamper = (core: Core): void =>
      void byCore.set(core, new Insights(core, ...attached, { bytes: insightBytes, load: () => load }));
    const shape = { partitionCount: 64, ringPointsPerNode: 8 };
    const world = new InsightWorld({ shape, replication: Math.min(size, 3), ...options, size: 0, tamper }, byCore);
    const attach = world.wires.attach.bind(world.wires);
    world.wires.attach = (address, process) => {
      attached = [attach(address, process), process];
      return attached[0];
    };
    world.add(size);
    await world.settle();
    await world.run(1100);
    return world;
  }

  insightsOf({ core }: SimNode): Insights {
    return this.byCore.get(core) as Insights;
  }

  /** It lets the nodes pass on what they have seen first. */
  async report(query: Partial<InsightsQuery> = {}, node = this.nodes[0]): Promise<InsightsReport> {
    await this.run(300);
    const whole = { tenant: 'default', database: undefined, prefix: '', withTenants: false };
    return this.finish(this.insightsOf(node).report({ ...whole, ...query }));
  }
}

/** A size below 0 deletes. */
export function store({ core }: SimNode, { key, bytes, ttlMs = 0, tags = [], keyspace = 'default' }: Entry): void {
  const ids = keysOf({ tenant: keyspace });
  ids.addText(key);
  const content = { value: bytes < 0 ? null : SOURCE.subarray(0, bytes), ttlMs, tags };
  core.values.writeMany(ids, [0], [content], 'quorum', { written: ignore, fail: ignore, done: ignore });
}

export function read({ core }: SimNode, key: string, keyspace = 'default', onMiss = ignore): void {
  const ids = keysOf({ tenant: keyspace });
  ids.addText(key);
  const sink = { wants: () => false, hit: ignore, miss: onMiss, fail: ignore, done: ignore };
  core.values.readMany(ids, [0], 'get', 'quorum', sink);
}

export interface Replay {
  size: number;
  /** For each node. */
  maxBytes: number;
  quotas?: ReadonlyMap<string, number>;
  insightBytes?: number;
  perSecond: number;
  /** They must take under ten minutes, which is what a report covers. */
  entries: readonly Entry[];
}

/** Reads each entry through the next node, and stores it on a miss. The report is the default tenant's. */
export async function replay(load: Replay, scale = 1): Promise<InsightsReport> {
  const { size, entries, quotas = new Map() } = load;
  const world = await InsightWorld.start({ size, maxBytes: load.maxBytes * scale }, load.insightBytes);
  const scaled = new Map([...quotas].map(([tenant, bytes]) => [tenant, bytes * scale]));
  for (const { core } of world.nodes) core.store.setQuotas(scaled);
  await world.run(1100);
  for (const [at, entry] of entries.entries()) {
    const node = world.nodes[at % size];
    read(node, entry.key, entry.keyspace, () => node.process.soon(() => store(node, entry)));
    await world.run(1000 / load.perSecond);
  }
  return world.report();
}

export const hitPercentAt = ({ curve }: InsightsReport, scale: number): number =>
  100 * (curve.find((point) => point.scale === scale)?.hit_rate ?? Number.NaN);

/** For half, the same and twice the memory: the hits that the curve foretells, and those of nodes that have it. */
export async function curveAgainstStore(load: Replay): Promise<{ scale: number; curve: number; real: number }[]> {
  const report = await replay(load);
  const rows = [];
  for (const scale of [0.5, 1, 2]) {
    const { total } = scale === 1 ? report : await replay(load, scale);
    rows.push({ scale, curve: hitPercentAt(report, scale), real: (100 * total.hits) / (total.hits + total.misses) });
  }
  return rows;
}
