// The Cluster and Artifacts pages, in Chromium. One cluster serves all tests, and the later ones take it apart.
import { mkdtempSync, rmSync } from 'node:fs';
import { request as httpRequest } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Browser, Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { launchBrowser } from '../support/browser.js';
import { type Cluster, eventually, type TestNode } from '../support/cluster.js';
import { runCommand } from '../support/command.js';
import { startConsoleCluster } from '../support/console-cluster.js';

const HOSTILE_TAG = '<img src=x onerror=alert(1)>\u202e';
const TIME = /\d:\d\d:\d\d/;

let cluster: Cluster;
let stop: () => Promise<void>;
let browser: Browser;
let page: Page;
const disks = mkdtempSync(join(tmpdir(), 'shoal-console-disks-'));
const mishaps: string[] = [];

beforeAll(async () => {
  const env = { SHOAL_DEAD_AFTER: '4s', SHOAL_MAX_MEMORY: '128MiB', SHOAL_DISK_MAX: '64MiB' };
  const nodeEnv = (index: number) => ({ SHOAL_DISK_PATH: join(disks, `${index}`) });
  [browser, [cluster, stop]] = await Promise.all([launchBrowser(), startConsoleCluster({ size: 4, env, nodeEnv })]);
});
afterAll(async () => {
  await Promise.all([browser?.close(), stop?.()]);
  rmSync(disks, { recursive: true });
});
afterEach(async () => {
  await page.context().close();
  expect(mishaps.splice(0)).toEqual([]);
});

/** The page rests 1.5 s between its looks at the cluster, which would be most of these tests' time. */
const SHORT_RESTS = `{
  const wait = setTimeout;
  window.setTimeout = (action, ms) => wait(action, ms === 1500 ? 400 : ms);
}`;

async function open(id: string, place: string, { node = cluster.nodes[0], isHurried = true } = {}) {
  page = await (await browser.newContext()).newPage();
  page.setDefaultTimeout(30_000);
  page.on('pageerror', (error) => mishaps.push(error.message));
  page.on('dialog', (dialog) => mishaps.push(dialog.message()) && dialog.dismiss());
  await page.addInitScript(`sessionStorage.setItem('shoal.token', '${id}-token')`);
  if (isHurried) await page.addInitScript(SHORT_RESTS);
  await page.goto(`${node.mgmtUrl}/#/${place}`);
}

const button = (name: string) => page.getByRole('button', { name, exact: true });
const inDialog = (name: string) => page.getByRole('dialog').getByRole('button', { name, exact: true });
const shown = (text: string | RegExp) => page.getByText(text).first().waitFor();
const rowOf = (name: string) => page.getByRole('row', { name });
const nodeIs = (id: string, state: string) => rowOf(id).getByText(state, { exact: true }).waitFor();
const story = () => page.getByLabel('History').getByRole('listitem').allTextContents();
const turbo = (node: TestNode, hash: string, team: string, options?) =>
  node.request(`/v8/artifacts/${hash}?slug=${team}`, options);
const upload = (hash: string, team = 'web') =>
  turbo(cluster.nodes[1], hash, team, { method: 'PUT', body: 'tar', headers: { 'x-artifact-duration': '17000' } });
const shoal = (node: TestNode, ...args: string[]) =>
  runCommand(args, { SHOAL_MGMT_URL: node.mgmtUrl, SHOAL_TOKEN: 'operator-token' });

test("builds show while the page is open, and a pasted hash is found in any of the token's teams", async () => {
  await open('web', 'artifacts');
  await shown('No artifacts yet');
  await Promise.all([upload('aa'), upload('bb', 'Acme'), upload('bb', 'secret')]);
  await turbo(cluster.nodes[3], 'aa', 'web');
  await button('Delete aa').waitFor();
  await rowOf('Turborepo · web').getByText('17 s').waitFor();

  await page.getByLabel('Search artifacts').fill('bb ');
  await page.keyboard.press('Enter');
  await button('Delete aa').waitFor({ state: 'detached' });
  expect(await page.locator('[aria-label=Artifacts] [data-label=Team]').allTextContents()).toEqual(['Acme']);
});

test('pages turn by keyboard and outlast a reload, and the last row takes its page along', async () => {
  await Promise.all(Array.from({ length: 76 }, (_, index) => upload(`c${100 + index}`, 'many')));
  await open('operator', 'artifacts?team=many');
  for (const first of ['c100', 'c125', 'c150']) {
    await button(`Delete ${first}`).waitFor();
    if (first === 'c100') await button('Next').focus();
    await page.keyboard.press('Enter');
  }
  await button('Delete c175').waitFor();
  await page.reload();
  await shown('Page 4');
  await button('Delete c175').click();
  await inDialog('Delete').click();
  await button('Delete c174').waitFor();
  await shown('Page 3');
});

test('the Cluster page counts artifacts on disk, and gives the latency within a quarter', async () => {
  // The median shows only until the next look.
  await open('operator', 'cluster', { isHurried: false });
  await shown(`0 values, ${3 * 78} artifacts`);
  expect(await rowOf('node-1').locator('[data-label=Disk]').textContent()).toMatch(/^\d+ KiB of 64 MiB$/);

  const headers = { authorization: 'Bearer operator-token', 'content-length': 2 };
  const slow = httpRequest(`${cluster.nodes[1].apiUrl}/gradle/slow`, { method: 'PUT', headers, agent: false });
  const startedAtMs = performance.now();
  slow.write('a');
  await sleep(1100);
  await new Promise((resolve) => slow.on('response', (response) => resolve(response.resume())).end('b'));
  const seconds = (performance.now() - startedAtMs) / 1000;
  const median = await page.getByText(/^median [\d.]+ s$/).textContent();
  expect(Math.abs(Number(median.split(' ')[1]) / seconds - 1)).toBeLessThan(0.25);
});

test('a drain whose data will not fit is warned of, with both sizes, on the page and by the command', async () => {
  const [node] = cluster.nodes;
  const [fitting] = await Promise.all([shoal(node, 'drain', '--dry-run'), open('operator', 'cluster')]);
  expect(fitting).toMatchObject({ code: 0, err: '' });
  const { storeMaxBytes } = (await node.management('/cluster/stats')).json.nodes[0].memory;
  const body = Buffer.alloc(100_000);
  for (let index = 0; index * body.length * 3 < 0.8 * 4 * storeMaxBytes; index++) {
    await node.request(`/v1/cache/fill:${index}`, { method: 'PUT', body });
  }
  const warning = /would hold [\d.]+ MiB in memory, and have room for [\d.]+ MiB/;
  await button('Drain node-2').click();
  const [overfull] = await Promise.all([shoal(node, 'drain', '--dry-run'), shown(warning)]);
  expect(overfull).toMatchObject({ code: 2, err: expect.stringMatching(warning) });
  await node.request('/v1/purge', { json: { prefix: 'fill:' } });
});

test('a delete that waits for paused nodes may still happen, and does', async () => {
  await open('operator', 'artifacts?prefix=c100');
  await button('Delete c100').click();
  // The serving node too, since it needs no other to delete an artifact.
  for (const node of cluster.nodes) node.pause();
  await inDialog('Delete').click();
  await inDialog('Cancel').click();
  await shown('It may still happen');
  for (const node of cluster.nodes) node.resume();
  await shown('It did happen');
  await shown('No artifact matches');
  await cluster.waitReady();
});

test('a crash is read back after a reload, and on another node once the serving one has died', async () => {
  const [first, second, , fourth] = cluster.nodes;
  await fourth.request('/v1/purge', { json: { tag: HOSTILE_TAG } });
  await eventually(async () => (await first.management('/cluster/history')).text.includes('onerror'));
  await open('operator', 'cluster', { node: fourth });
  await nodeIs('node-4', 'Up');
  await fourth.kill();
  await nodeIs('node-4', 'No answer');
  await nodeIs('node-1', 'Was up');
  await shown(new RegExp(`last contact with node-4 was at .*${TIME.source}`));
  expect(await page.locator('.times span').allTextContents()).toEqual(Array(8).fill(expect.stringMatching(TIME)));

  await page.goto(`${first.mgmtUrl}/#/cluster`);
  await nodeIs('node-4', 'Down, removed');
  const [status] = await Promise.all([shoal(second, 'status'), page.reload()]);
  await shown('3 of 4');
  await shown('node-4 was removed');
  await page.setViewportSize({ width: 860, height: 700 });
  expect(await page.locator('.nodes').evaluate((card) => card.scrollWidth - card.clientWidth)).toBe(0);
  const lines = (await story()).filter((line) => /node-4 (went|was)|tag/.test(line));
  expect(lines).toEqual(
    [/node-4 was removed/, /node-4 went down/, /operator purged the tag <img/].map((line) =>
      expect.stringMatching(line),
    ),
  );
  for (const line of lines) expect(line).toMatch(TIME);
  const tag = page.locator('code', { hasText: 'onerror' });
  expect(await tag.evaluate((code) => getComputedStyle(code).unicodeBidi)).toBe('isolate');
  expect(status.out).toMatch(/3 of 4 nodes alive.*node-4 .* went down at \d{4}-/s);

  await page.getByRole('link', { name: 'Artifacts', exact: true }).click();
  await rowOf('Turborepo · web').getByText('17 s').waitFor();
});

test('a drain shows its outcome, also when no node is left to take the share', async () => {
  const drains = cluster.nodes.slice(1, 3).map((node) => shoal(node, 'drain'));
  await open('operator', 'cluster');
  expect(await Promise.all(drains)).toMatchObject([{ code: 0 }, { code: 0 }]);
  await nodeIs('node-3', 'Left');
  await button('Drain node-1').click();
  await shown('No other node is up');
  await inDialog('Drain').click();
  await nodeIs('node-1', 'Stranded');
  await shown('node-1 was stranded');
  await shown('node-2 was drained, and left');
  expect(await page.locator('progress').count()).toBe(0);
});
