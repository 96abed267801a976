import { BuildUsage } from '../artifacts/usage.js';
import type { Authenticator } from '../auth/types.js';
import type { Log } from '../base/log.js';
import { systemRuntime as runtime } from '../base/runtime.js';
import { createClusterRouter } from '../management/cluster-routes.js';
import { createConsoleRouter } from '../management/console/router.js';
import { Drain } from '../management/drain.js';
import { DrainPlanner } from '../management/drain-plan.js';
import { createHyperCacheRoutes } from '../management/hypercache/routes.js';
import { createLifecycleRouter } from '../management/lifecycle-routes.js';
import { createMetricsRouter } from '../management/metrics/routes.js';
import { withPurgeAudit } from '../management/purge-audit.js';
import { createStats } from '../management/stats/stats.js';
import { TeamLedger } from '../management/stats/team-ledger.js';
import type { Stats } from '../management/stats/types.js';
import { Admission } from '../net/admission.js';
import { createApp, observedBy, wrapApp } from '../net/http/app.js';
import { createMatcher } from '../net/http/lane/matcher.js';
import type { ListenerOptions } from '../net/http/listener.js';
import { returnIdOnError } from '../net/http/reply-id.js';
import { createRouter } from '../net/http/router.js';
import { RequestObserver } from '../net/observer.js';
import { createAdapters } from '../protocols/build-tools/adapters.js';
import type { Delegation } from '../protocols/build-tools/tuist/delegation.js';
import { restRoutes } from '../protocols/rest/api.js';
import type { Partitions } from '../protocols/rest/partitions.js';
import { cededTransitBytesOf, clientConnectionsOf, transitBytesOf } from '../settings/memory-shares.js';
import type { Settings } from '../settings/table.js';
import type { Data } from './data.js';

export interface RoutesOptions {
  settings: Settings;
  data: Data;
  auth: Authenticator;
  tuist: Delegation | undefined;
  log: Log;
}

/** What the client and management listeners serve. */
export interface Routes extends Record<'client' | 'management', Pick<ListenerOptions, 'handler' | 'lane' | 'isBusy'>> {
  /** What the Redis listener shares with them. */
  shared: { admission: Admission; observer: RequestObserver; stats: Stats };
  drain: Drain;
  /** Leaves this node's history and counts with the others. */
  passOn(): Promise<unknown>;
  close(): void;
}

function partitionsOf(core: Data['core']): Partitions {
  return {
    count: core.store.partitionCount,
    viewId() {
      const { formation, view } = core.progress();
      return formation === undefined ? undefined : `${formation}/${view}`;
    },
    ownerIds: (partition) => core.topology.route(partition).ownerIds,
  };
}

export function createRoutes({ settings, data, auth, tuist, log }: RoutesOptions): Routes {
  const { core, network, tables, history, values, insights, artifacts, disk, bucket } = data;
  const { nodeId, valueBytesMax, memoryBytesMax } = settings;

  const limits = { transitBytes: transitBytesOf(memoryBytesMax), connectionsMax: clientConnectionsOf(settings) };
  const admission = new Admission(runtime, { ...limits, cededBytes: cededTransitBytesOf(settings) });
  const services = { auth, admission, bodyBytesMax: valueBytesMax, log };
  const rest = restRoutes({ values, insights, partitions: partitionsOf(core), nodeId, valueBytesMax, log }).map(
    (route) => (route.metric === 'purge' ? withPurgeAudit(route, log) : route),
  );
  const usage = new BuildUsage();
  const ledger = new TeamLedger(tables, core.membership, usage);
  const sharedUsage = (tenant: string) => ledger.totals(tenant, []);
  const observer = new RequestObserver(log, settings.slowRequestMs);
  const tools = createAdapters({ ...services, artifacts, usage, sharedUsage, history }, tuist);
  const clientApp = createApp(log, createRouter(rest, services), ...tools.routers);
  const match = createMatcher([...rest, ...tools.routes]);
  const lane = settings.fastLane ? { match, services, observer } : undefined;

  const stats = createStats({
    core,
    network,
    runtime,
    memorySettingBytes: memoryBytesMax,
    requests: observer.counts,
    fineLatency: observer.fineLatency,
    run: tables.run,
    history,
    usage,
    ledger,
    disk,
    bucket,
  });
  const drain = new Drain(core, new DrainPlanner(core, stats, runtime), history, log);
  const hyperCache = createHyperCacheRoutes({ core, values, stats, history, auth, runtime, log });
  const managementApp = createApp(
    log,
    createLifecycleRouter({ drain, membership: core.membership, auth, log }),
    createMetricsRouter(core.topology, stats, insights, auth),
    createConsoleRouter({ rest, services, values, artifacts, core, network, drain, history }),
    hyperCache.router,
    createClusterRouter(core.topology, stats, history, auth),
  );

  return {
    client: { handler: wrapApp(clientApp, observedBy(observer)).callback(), lane, isBusy: () => admission.isBusy },
    management: { handler: wrapApp(managementApp, returnIdOnError).callback(), lane: undefined },
    shared: { admission, observer, stats },
    drain,
    passOn: () => Promise.all([history.send(), ledger.send()]),
    close: () => hyperCache.close(),
  };
}
