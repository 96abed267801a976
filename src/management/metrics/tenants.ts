import type { Identity } from '../../auth/types.js';
import type { TenantCounts } from '../../kv/insights/types.js';
import { by, counter, type Family, gauge, type Sample } from './family.js';

/** Only an admin learns of other tenants. A node counts a bounded number of them, which bounds the series. */
export function tenantFamilies(all: readonly TenantCounts[], caller: Identity): Family[] {
  const isOwn = ({ name }: TenantCounts): boolean => name === caller.tenant && caller.keyPrefix === undefined;
  const tenants = caller.scopes.includes('admin') ? all : all.filter(isOwn);
  const each = (of: (row: TenantCounts) => number): Sample[] =>
    tenants.map((row) => ({ labels: { tenant: row.name }, value: of(row) }));
  return [
    gauge(
      'tenant_used_bytes',
      "Memory that a tenant's entries take on this node.",
      tenants.flatMap((row) =>
        by('kind', { value: row.valueBytes, artifact: row.artifactBytes }, { tenant: row.name }),
      ),
    ),
    gauge(
      'tenant_keys',
      "A tenant's values on this node.",
      each(({ keys }) => keys),
    ),
    counter(
      'tenant_lookups',
      "Keys that a tenant's clients asked for.",
      tenants.flatMap(({ name, hits, misses }) => by('result', { hit: hits, miss: misses }, { tenant: name })),
    ),
    counter(
      'tenant_evictions',
      "A tenant's values that were evicted. Only a key's primary counts it, so they add up across nodes.",
      each(({ evictions }) => evictions),
    ),
  ];
}
