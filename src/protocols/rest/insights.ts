import type { Identity } from '../../auth/types.js';
import type { Insights } from '../../kv/insights/insights.js';
import type { InsightsReport } from '../../kv/insights/types.js';
import { queryParameter } from '../../net/http/query.js';
import { databaseIn } from './parameters.js';

export function insightsFor(insights: Insights, caller: Identity, query: string): Promise<InsightsReport> {
  const asked = {
    tenant: caller.tenant,
    database: queryParameter(query, 'db') === 'all' ? undefined : databaseIn(query),
    prefix: queryParameter(query, 'prefix') ?? '',
    withTenants: caller.scopes.includes('admin'),
  };
  return insights.report(asked, caller.keyPrefix);
}
