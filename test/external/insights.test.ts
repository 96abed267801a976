// A known load on three real nodes, as the route, the command, Prometheus and the console's page each tell it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { launchBrowser } from '../support/browser.js';
import { type Cluster, eventually } from '../support/cluster.js';
import { runCommand } from '../support/command.js';
import { as, startConsoleCluster } from '../support/console-cluster.js';
import { expectDescribed } from '../support/openapi.js';
import { connect } from '../support/resp.js';

const HOT = 'cart:<img src=x onerror=alert(1)>\x1b[2J';
const BIG = 'report/2031';
const BYTE_KEY = Buffer.from([0x62, 0x3a, 0xff]);

let cluster: Cluster;
let stop: () => Promise<void>;
let browser: Browser;

const envOf = (id: string) => ({ SHOAL_URL: cluster.nodes[0].apiUrl, SHOAL_TOKEN: `${id}-token` });
const itemsOf = (count: number, keyAt: (at: number) => string, bytes: number) =>
  Array.from({ length: count }, (_, at) => ({ key: keyAt(at), value: 'x'.repeat(bytes) }));

async function insights(id: string, query = '') {
  const answer = await cluster.nodes[1].request(`/v1/insights${query}`, as(id));
  expectDescribed('GET', '/v1/insights', answer);
  return answer;
}

beforeAll(async () => {
  [browser, [cluster, stop]] = await Promise.all([launchBrowser(), startConsoleCluster({ resp: true })]);
  const [first, second, third] = cluster.nodes;
  const items = [
    ...itemsOf(300, (at) => `product:${at < 200 ? 'eu' : 'us'}:${at}`, 2000),
    ...itemsOf(1, () => BIG, 300_000),
    ...itemsOf(1, () => HOT, 10),
  ];
  await first.request('/v1/cache/batch/put', { json: { items } });
  await first.request('/v1/cache/secret:plan', as('neighbour', { method: 'PUT', body: 'x'.repeat(900_000) }));
  await first.request('/v1/cache/secret:plan', as('neighbour'));
  // The hot key is read by every protocol, and through every node.
  for (let at = 0; at < 10; at++) await first.request(`/v1/cache/${encodeURIComponent(HOT)}`);
  for (let at = 0; at < 10; at++) await second.request('/v1/cache/batch/get', { json: { keys: [HOT, `gone:${at}`] } });
  const redis = await connect(third.ports.resp, { password: 'operator-token' });
  await redis.pipeline(...new Array(30).fill(['GET', HOT]), ['SELECT', 2], ['SET', BYTE_KEY, 'v']);
  await redis.send('GET', BYTE_KEY);
  redis.close();
});
afterAll(() => Promise.all([browser?.close(), stop?.()]));

test("the route tells the caller's tenant alone, and an admin all tenants' totals", async () => {
  const { json, text } = await eventually(async () => {
    const answer = await insights('operator');
    expect(answer.json.miss_causes).toMatchObject({ never_stored: 10, unknown: 0 });
    return answer;
  });
  expect(json.total).toMatchObject({ keys: 303, hits: 51, misses: 10 });
  expect(json.hot[0]).toMatchObject({ key: HOT, reads: 50, writes: 1 });
  expect(json.hot[1]).toMatchObject({ key: 'b:\uefff', db: 2, reads: 1, writes: 1 });
  expect(json.tenants).toMatchObject([
    { tenant: 'shop', keys: 303 },
    { tenant: 'other', keys: 1, hit_rate: 1 },
  ]);
  expect(text).not.toContain('secret');
  expect((await insights('viewer')).json.tenants).toBeUndefined();
  expect((await insights('viewer', '?db=2')).json.prefixes).toMatchObject([{ prefix: 'b:', db: 2, keys: 1 }]);
  const neighbours = await insights('neighbour');
  expect(neighbours.json.big).toEqual([{ key: 'secret:plan', db: 0, bytes: 900_000 }]);
  expect(neighbours.text).not.toMatch(/shop|product|cart/);
  for (const query of ['?db=16', `?prefix=${'p'.repeat(1025)}`, '?prefix=%ff']) {
    expect((await insights('viewer', query)).status, query).toBe(400);
  }
});

test("metrics name other tenants only to an admin, and nobody's keys", async () => {
  const scrape = async (id: string) => (await cluster.nodes[0].management('/metrics', as(id))).text;
  const forAdmin = await scrape('operator');
  expect(forAdmin).toContain('shoal_tenant_lookups_total{tenant="other",result="hit"} 1\n');
  expect(forAdmin).toContain('shoal_tenant_keys{tenant="shop"} 303\n');
  expect(forAdmin).not.toMatch(/secret|product/);
  expect(await scrape('viewer')).toContain('shoal_tenant_lookups_total{tenant="shop",result="hit"} 10\n');
  expect(await scrape('viewer')).not.toContain('tenant="other"');
});

test('shoal top prints once into a pipe, as text that cannot steer a terminal or as JSON', async () => {
  const [text, json] = await Promise.all([
    runCommand(['top'], envOf('viewer')),
    runCommand(['top', '--json', '--prefix', 'product:'], envOf('viewer')),
  ]);
  expect(text).toMatchObject({ code: 0, err: '' });
  expect(text.out).toMatch(/^300 .* product:$/m);
  expect(text.out).toMatch(/^293 KiB +report\/2031$/m);
  expect(text.out).toContain('alert(1)>\\u001b[2J');
  expect(text.out).not.toContain('\x1b');
  expect(JSON.parse(json.out).prefixes).toMatchObject([{ prefix: 'product:eu:', keys: 200 }, { keys: 100 }]);
});

test('commands that a pipeline merges into one read, write or round are each counted', async () => {
  const redis = await connect(cluster.nodes[0].ports.resp, { password: 'neighbour-token' });
  const times = (count: number, ...commands: string[]) =>
    new Array<string[]>(count).fill(commands).flatMap((each) => each.map((command) => command.split(' ')));
  await redis.pipeline(...times(90, 'SET m:set v'));
  await redis.pipeline(...times(80, 'INCR m:counter', 'GET m:counter', 'TTL m:counter'));
  await redis.pipeline(...times(20, 'DEL m:gone', 'GET m:gone'));
  await redis.pipeline(['INCR', 'other'], ...times(70, 'SET m:behind v'));
  redis.close();
  const { hot, total } = (await insights('neighbour', '?prefix=m:')).json;
  expect(hot).toMatchObject([
    { key: 'm:counter', reads: 80, writes: 80 },
    { key: 'm:set', reads: 0, writes: 90 },
    { key: 'm:behind', reads: 0, writes: 70 },
    { key: 'm:gone', reads: 20, writes: 20 },
  ]);
  expect(total).toMatchObject({ hits: 80, misses: 20 });
});

test('at a terminal it follows the load, and q gives the screen back', async () => {
  const command = `"${process.execPath}" dist/cmd/shoal.js top --interval 500ms --prefix live:`;
  const terminal = spawn('script', ['-qec', command, '/dev/null'], { env: { ...process.env, ...envOf('viewer') } });
  let screen = '';
  terminal.stdout.on('data', (chunk) => {
    screen += chunk;
  });
  try {
    await eventually(() => expect(screen).toContain('0 keys'));
    await cluster.nodes[2].request('/v1/cache/live:new', { method: 'PUT', body: 'v' });
    await eventually(() => expect(screen).toContain('live:new'));
    terminal.stdin.write('q');
    expect(await once(terminal, 'close')).toEqual([0, null]);
    expect(screen.endsWith('\x1b[?1049l')).toBe(true);
  } finally {
    terminal.kill();
  }
});

test('the page finds the hot key, the big key and the heavy prefix, and says when a node is missing', async () => {
  const page = await browser.newPage();
  const mishaps: string[] = [];
  page.setDefaultTimeout(60_000);
  page.on('pageerror', (error) => mishaps.push(error.message));
  page.on('dialog', (dialog) => mishaps.push(dialog.message()) && dialog.dismiss());
  await page.goto(`${cluster.nodes[0].mgmtUrl}/#/insights`);
  await page.getByLabel('Token').fill('operator-token');
  await page.keyboard.press('Enter');
  const section = (name: string) => page.getByRole('region', { name, exact: true });
  const firstIn = (name: string) => section(name).getByRole('rowheader').first().textContent();

  expect(await firstIn('Hottest keys')).toBe(HOT);
  expect(await firstIn('Largest keys')).toBe(BIG);
  expect(await firstIn('Prefixes')).toBe('product:');
  expect(await section('Why reads miss').textContent()).toContain('Never stored100%');
  expect(await section('Hit rate against memory').textContent()).toContain('would add next to nothing');
  expect(await section('Tenants').getByRole('rowheader').allTextContents()).toEqual(['shop', 'other']);
  expect(await page.content()).not.toContain('secret');

  await page.getByRole('link', { name: 'product:', exact: true }).click();
  await eventually(async () => expect(await firstIn('Prefixes')).toBe('product:eu:'));
  await page.getByRole('link', { name: 'All keys' }).click();
  await section('Largest keys').getByRole('link', { name: BIG }).click();
  await page.locator('pre').getByText('xxxxxxxx').waitFor();

  await cluster.nodes[2].kill();
  await page.goBack();
  await page.getByText(new RegExp(`partial.*${cluster.nodes[2].id}`)).waitFor();
  expect(await section('Prefixes').getByRole('row', { name: 'product:' }).textContent()).toContain('product:300');
  expect(mishaps).toEqual([]);
});
