import type { BuildUsage, Lookups } from '../../artifacts/usage.js';
import type { Runtime } from '../../base/runtime.js';
import type { History } from '../../cluster/history/history.js';
import type { Network } from '../../cluster/network.js';
import type { Core } from '../../kv/types.js';
import { FINE_BOUNDS_MS, type FineLatency } from '../../net/fine-latency.js';
import { LATENCY_BOUNDS_MS, type Latency, newLatency, type RequestCounts } from '../../net/request-counts.js';
import { readManifest } from '../../settings/package.js';
import { departedIn } from '../departed.js';
import type { TeamLedger } from './team-ledger.js';
import type { NodeStats, Stats } from './types.js';

/** A new field needs no new number. */
const STATS_METHOD = 'stats.1';
const ANSWER_MS = 1500;

export interface StatsOptions {
  core: Core;
  network: Network;
  runtime: Runtime;
  memorySettingBytes: number;
  requests: RequestCounts;
  fineLatency: FineLatency;
  run: string;
  history: History;
  usage: BuildUsage;
  ledger: TeamLedger;
  disk: { stats(): NodeStats['disk'] } | undefined;
  bucket: { stats(): NodeStats['bucket'] } | undefined;
}

/** Gathers the counters of one node's parts, and answers the peers that ask for them. */
export function createStats(options: StatsOptions): Stats {
  const { core, network, runtime, usage } = options;
  const { topology } = core;
  const startedAtMs = runtime.nowMs();
  const { version } = readManifest();

  function local(tenant?: string): NodeStats {
    const { usedBytes, maxBytes, values, artifacts, ghosts, removals, tenants } = core.store.stats();
    const tools = usage.tools();
    const { lookups, ...counts } = core.counts();
    const quota = tenant === undefined ? undefined : tenants.get(tenant);
    return {
      id: topology.self.id,
      zone: topology.self.zone,
      version,
      run: options.run,
      uptimeMs: Math.round(runtime.nowMs() - startedAtMs),
      progress: core.progress(),
      isStranded: core.isStranded,
      memory: {
        settingBytes: options.memorySettingBytes,
        storeUsedBytes: usedBytes,
        storeMaxBytes: maxBytes,
        residentBytes: process.memoryUsage.rss(),
      },
      entries: { values, artifacts, ghosts },
      removals: { ...removals },
      requests: structuredClone(options.requests),
      latency: totalLatency(options.requests),
      fineLatency: structuredClone(options.fineLatency),
      lookups: { value: lookups, artifact: totalLookups(Object.values(tools)) },
      ...counts,
      drains: Number(core.draining),
      disk: options.disk?.stats() ?? null,
      bucket: options.bucket?.stats() ?? null,
      tools,
      teams: tenant === undefined ? [] : usage.teamsOf(tenant),
      tenants: tenant === undefined || quota === undefined ? [] : [{ tenant, ...quota }],
    };
  }

  network.handle<{ tenant: string | null }>(STATS_METHOD, ({ tenant }) => local(tenant ?? undefined));

  return {
    local,
    async cluster(tenant) {
      const own = local(tenant);
      const nodes = [own];
      const partialNodes: string[] = [];
      const others = topology.members().filter(({ id }) => id !== own.id);
      const asks = others.map(async (member) => {
        // Waiting for one that is known to be silent would slow down every look at a cluster in trouble.
        const answer = topology.isReachable(member)
          ? await network
              .call<NodeStats>(member.address, STATS_METHOD, { tenant }, { timeoutMs: ANSWER_MS })
              .catch(() => undefined)
          : undefined;
        if (answer?.id === member.id) nodes.push(answer);
        else partialNodes.push(member.id);
      });
      await Promise.all(asks);
      nodes.sort((a, b) => (a.id < b.id ? -1 : 1));
      const memberIds = topology.members().map(({ id }) => id);
      return {
        node: own.id,
        latencyBoundsMs: LATENCY_BOUNDS_MS,
        fineLatencyBoundsMs: FINE_BOUNDS_MS,
        nodes,
        partialNodes: partialNodes.sort(),
        departed: departedIn(options.history.changes(), memberIds, runtime.wallUs() / 1000),
        teams: tenant === undefined ? [] : options.ledger.totals(tenant, nodes),
      };
    },
  };
}

function totalLatency(requests: RequestCounts): Latency {
  const total = newLatency();
  for (const { latency } of Object.values(requests)) {
    total.sumMs += latency.sumMs;
    for (const [bucket, count] of latency.counts.entries()) total.counts[bucket] += count;
  }
  return total;
}

function totalLookups(rows: readonly Lookups[]): Lookups {
  return {
    hits: rows.reduce((sum, { hits }) => sum + hits, 0),
    misses: rows.reduce((sum, { misses }) => sum + misses, 0),
  };
}
