import Router from '@koa/router';
import { type Metric, Registry } from 'prom-client';
import type { Authenticator } from '../../auth/types.js';
import type { Topology } from '../../cluster/types.js';
import type { Insights } from '../../kv/insights/insights.js';
import { guard, identityOf } from '../../net/http/guard.js';
import type { Stats } from '../stats/types.js';
import { familiesOf } from './families.js';
import { tenantFamilies } from './tenants.js';

export function createMetricsRouter(topology: Topology, stats: Stats, insights: Insights, auth: Authenticator): Router {
  const router = new Router();
  router.get('/metrics', guard(auth, 'read'), async (context) => {
    const registry = new Registry();
    const byTenant = tenantFamilies(insights.tenants(), identityOf(context));
    for (const family of [...familiesOf(stats.local(), topology.members()), ...byTenant]) {
      // prom-client's own histogram must see every observation. Its registry also takes one that is already counted.
      registry.registerMetric({ name: family.name, get: async () => family } as unknown as Metric);
    }
    context.set('Content-Type', registry.contentType);
    context.body = await registry.metrics();
  });
  return router;
}
