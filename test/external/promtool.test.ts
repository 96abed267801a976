import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { withCluster } from '../support/cluster.js';
import { dashboardQueries, deployPath, startTiers } from '../support/monitoring.js';
import { toolPath } from '../support/tools.js';

function promtool(args: string[], input = '') {
  const { status, stdout, stderr } = spawnSync(toolPath('promtool'), args, { input, encoding: 'utf8' });
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

test('promtool finds no fault in the metrics of a node with both tiers', async () => {
  const tiers = await startTiers();
  onTestFinished(tiers.close);
  await withCluster({ size: 1, env: tiers.env }, async ({ nodes: [node] }) => {
    await node.request('/v8/artifacts/absent');
    const { text } = await node.management('/metrics');
    expect(text).toContain('shoal_build_lookups_total{tool="turbo",result="miss"} 1');
    promtool(['check', 'metrics'], text);
  });
});

test('the scrape configuration and its rules are valid', () => {
  expect(promtool(['check', 'config', deployPath('prometheus/prometheus.yml')])).toMatch(/[1-9]\d* rules found/);
});

test('alerts fire on lasting troubles and not on brief ones', () => {
  promtool(['test', 'rules', deployPath('prometheus/alerts.test.yml')]);
});

test("the dashboard's queries are valid PromQL", () => {
  const folder = mkdtempSync(join(tmpdir(), 'shoal-dashboard-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const rules = dashboardQueries().map((query, index) => ({
    record: `panel_${index}`,
    expr: query.replace(/\$__(rate_interval|range)/g, '5m'),
  }));
  const path = join(folder, 'rules.yml');
  writeFileSync(path, JSON.stringify({ groups: [{ name: 'dashboard', rules }] }));
  expect(promtool(['check', 'rules', path])).toContain(`${rules.length} rules found`);
});
