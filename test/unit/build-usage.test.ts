import { expect, test } from 'vitest';
import { BuildUsage, TEAM_ROWS_MAX } from '../../src/artifacts/usage.js';
import { countRequest, LATENCY_BOUNDS_MS, newRequestCounts } from '../../src/net/request-counts.js';

test('teams are bounded for each tenant and in all, and the totals lose nothing', () => {
  const usage = new BuildUsage();
  const tenants = Array.from({ length: 12 }, (_, index) => `tenant-${index}`);
  for (const tenant of tenants) {
    for (let team = 0; team < 300; team++) usage.hit({ tenant, kind: 'turbo', team: `${team}` }, 2);
  }
  expect(usage.teamsOf(tenants[1])).toHaveLength(TEAM_ROWS_MAX.perTenant);
  expect(tenants.flatMap((tenant) => usage.teamsOf(tenant))).toHaveLength(TEAM_ROWS_MAX.all);
  expect(usage.tools().turbo).toMatchObject({ hits: 3600, savedMs: 7200 });
});

test.each([-1, Number.NaN, 1e15, '5', null, undefined])('a duration of %s saves no time', (duration) => {
  const usage = new BuildUsage();
  usage.hit({ tenant: 'a', kind: 'turbo', team: 'a' }, duration);
  expect(usage.tools().turbo).toMatchObject({ hits: 1, savedMs: 0 });
});

test('a latency bucket includes its upper end', () => {
  const { get } = newRequestCounts();
  for (const elapsedMs of [...LATENCY_BOUNDS_MS, 1e9]) countRequest(get, 200, elapsedMs);
  expect(get.latency.counts).toEqual(new Array(LATENCY_BOUNDS_MS.length + 1).fill(1));
});
