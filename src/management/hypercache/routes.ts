import Router from '@koa/router';
import type { Context } from 'koa';
import { isIdentity } from '../../auth/identity.js';
import type { Authenticator } from '../../auth/types.js';
import type { Log } from '../../base/log.js';
import type { Runtime } from '../../base/runtime.js';
import type { PurgeLog } from '../../cluster/history/history.js';
import type { Values } from '../../kv/service.js';
import type { Core } from '../../kv/types.js';
import { guard, identityOf } from '../../net/http/guard.js';
import { keyInQuery } from '../../protocols/rest/parameters.js';
import { audit } from '../audit.js';
import { describeMembers, VIRTUAL_NODES } from '../cluster-routes.js';
import type { Stats } from '../stats/types.js';
import { forgetAllValues } from './clear.js';
import { ClusterEvents } from './events.js';
import { describeHeartbeat, describeMetrics, describeStats } from './metrics.js';
import { createRingReport } from './ring.js';

export interface HyperCacheOptions {
  core: Core;
  values: Values;
  stats: Stats;
  history: PurgeLog;
  auth: Authenticator;
  runtime: Runtime;
  log: Log;
}

/** The management routes that HyperCache's monitor and scripts call. `close` ends the event streams. */
export function createHyperCacheRoutes(options: HyperCacheOptions): { router: Router; close(): void } {
  const { core, values, stats, auth, runtime, log } = options;
  const { topology, store } = core;
  const router = new Router();
  const ringJson = createRingReport(topology);
  const heartbeat = (): object => describeHeartbeat(stats.local());
  const events = new ClusterEvents({ members: () => describeMembers(topology), heartbeat }, runtime);

  function get(path: string, describe: (context: Context) => object | string): void {
    router.get(path, guard(auth, 'read'), (context) => {
      context.type = 'json';
      context.body = describe(context);
    });
  }

  async function mayRead({ headers, req }: Context): Promise<boolean> {
    const verdict = await auth.identify(headers, req.socket);
    return isIdentity(verdict) && verdict.scopes.includes('read');
  }

  get('/config', () => describeConfig(core));
  get('/stats', () => describeStats(stats.local()));
  get('/dist/metrics', () => describeMetrics(stats.local(), topology.members()));
  get('/dist/owners', (context) => {
    const key = keyInQuery(context.querystring);
    return { key, owners: values.owners(identityOf(context), key) };
  });
  get('/cluster/ring', ringJson);
  get('/cluster/heartbeat', heartbeat);
  router.get('/cluster/events', guard(auth, 'read'), (context) => events.open(context, () => mayRead(context)));

  // The store evicts as it writes and sweeps as entries expire, so neither has a backlog to work off.
  for (const action of ['evict', 'trigger-expiration']) {
    router.post(`/${action}`, audit(log, action), guard(auth, 'admin'), (context) => {
      context.status = 202;
    });
  }
  router.post('/clear', audit(log, 'clear'), guard(auth, 'admin'), async (context) => {
    await options.history.recordPurge(identityOf(context), { what: 'copies' }, forgetAllValues(store, runtime));
    await core.near.recallAll();
    context.status = 200;
  });

  return { router, close: () => events.close() };
}

function describeConfig({ store, topology }: Core): object {
  const { usedBytes, maxBytes } = store.stats();
  return {
    // No limit on the number of items.
    capacity: 0,
    allocation: Math.round(usedBytes),
    maxCacheSize: Math.round(maxBytes),
    replication: topology.replication,
    virtualNodesPerNode: VIRTUAL_NODES,
    evictionInterval: '0s',
    expirationInterval: '0s',
    evictionAlgorithm: 'arc',
  };
}
