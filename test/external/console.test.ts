import { readFileSync } from 'node:fs';
import type { Browser, Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { launchBrowser } from '../support/browser.js';
import { type Cluster, eventually, type TestNode, withCluster } from '../support/cluster.js';
import { as, setGuest, startConsoleCluster } from '../support/console-cluster.js';

const WINDOW = { width: 1280, height: 720 };
const HOSTILE_KEY = '<img src=x onerror=alert(1)>#?&/../';
const HOSTILE_VALUE = '</pre><script>alert(2)</script><img src=y>';

let cluster: Cluster;
let stop: () => Promise<void>;
let browser: Browser;
let page: Page;
/** Whatever the policy refused, the page threw, or a value made it do. */
const mishaps: string[] = [];
/** The only one that the page may talk to. */
let origin: string;

// One tab serves all tests, since starting one costs more than most of them do.
beforeAll(async () => {
  [browser, [cluster, stop]] = await Promise.all([launchBrowser(), startConsoleCluster()]);
  page = await browser.newPage({ viewport: WINDOW });
  page.setDefaultTimeout(60_000);
  await page.exposeFunction('noteMishap', (text: string) => mishaps.push(text));
  await page.addInitScript(`addEventListener('securitypolicyviolation', (e) => noteMishap(e.effectiveDirective))`);
  page.on('pageerror', (error) => mishaps.push(error.message));
  page.on('dialog', (dialog) => mishaps.push(dialog.message()) && dialog.dismiss());
  page.on('request', (request) => new URL(request.url()).origin === origin || mishaps.push(request.url()));
});
afterAll(() => Promise.all([browser?.close(), stop?.()]));
afterEach(async () => {
  await Promise.all([page.unrouteAll({ behavior: 'ignoreErrors' }), page.setViewportSize(WINDOW)]);
  expect(mishaps.splice(0)).toEqual([]);
});

/** Loads the console afresh, in a tab that holds this token or none. */
async function open({ mgmtUrl }: TestNode, place: string, token?: string) {
  if (origin !== mgmtUrl) {
    await page.goto('about:blank');
    origin = mgmtUrl;
    // Not the console itself, whose first 401 could come late and clear the token that is set below.
    await page.goto(`${mgmtUrl}/health`);
  }
  await page.evaluate(
    ([place, token]) => {
      sessionStorage.clear();
      if (token) sessionStorage.setItem('shoal.token', token);
      history.replaceState(null, '', `/#/${place}`);
    },
    [place, token],
  );
  await page.reload();
}

async function enter(label: string, text: string) {
  await page.getByLabel(label, { exact: true }).last().fill(text);
  await page.keyboard.press('Enter');
}

async function signIn(id: string, place: string) {
  await open(cluster.nodes[0], place, `${id}-token`);
  await button('Sign out').waitFor();
}

const button = (name: string) => page.getByRole('button', { name, exact: true });
const link = (name: string) => page.getByRole('link', { name, exact: true });
const shown = (text: string | RegExp) => page.getByText(text).first().waitFor();
const nodeIs = (id: string, state: string) =>
  page.getByRole('row', { name: id }).getByText(state, { exact: true }).waitFor();
const valueIs = (text: string) =>
  eventually(async () => expect(await page.locator('pre').textContent()).toContain(text));
const stored = (key: string, options?) => cluster.nodes[1].request(`/v1/cache/${encodeURIComponent(key)}`, options);
const put = (key: string, body: string | Uint8Array) => stored(key, { method: 'PUT', body });

const putAll = (keys: string[], fields = {}) =>
  cluster.nodes[1].request('/v1/cache/batch/put', { json: { items: keys.map((key) => ({ key, ...fields })) } });
const envelope = async (key: string) => (await stored(key, { headers: { accept: 'application/json' } })).json;
const numbered = (count: number, prefix: string) => Array.from({ length: count }, (_, n) => `${prefix}${100 + n}`);
const inDialog = (name: string) => page.getByRole('dialog').getByRole('button', { name, exact: true });
const focused = () => page.evaluate('document.activeElement.textContent');

async function confirm(action: string) {
  await inDialog(action).click();
  await page.getByRole('dialog').waitFor({ state: 'detached' });
}

test('a key is found, viewed, edited and deleted, and hostile text stays text', async () => {
  await Promise.all(Array.from({ length: 30 }, (_, index) => put(`user:${10 + index}`, `{"id":${index}}`)));
  await put(HOSTILE_KEY, HOSTILE_VALUE);
  await signIn('operator', 'keys');
  await shown('1–25 of 31');
  await button('Next').click();
  await link('user:39').click();
  await valueIs('{\n  "id": 29\n}');

  await page.keyboard.press('/');
  await page.keyboard.type('<img');
  await page.keyboard.press('Enter');
  await shown('1–1 of 1');
  await link(HOSTILE_KEY).press('Enter');
  await valueIs(HOSTILE_VALUE);
  expect(await page.locator('main img, main script').count()).toBe(0);
  expect(await page.getByLabel('Copies').getByText('Current').count()).toBe(3);
  await button('Hex').click();
  await valueIs('3c 2f 70 72 65 3e');

  await button('Edit').click();
  await page.getByLabel('Value').fill('edited');
  await enter('TTL', 'soon');
  await shown('must be a duration');
  await page.getByLabel('TTL').fill('1h');
  await put(HOSTILE_KEY, 'by someone else');
  await button('Save').click();
  await shown('has changed since you opened it');
  await confirm('Save over it');
  await valueIs('edited');
  expect((await stored(HOSTILE_KEY)).text).toBe('edited');
  expect(Number((await stored(HOSTILE_KEY, { method: 'HEAD' })).headers['x-cache-ttl-ms'])).toBeGreaterThan(3_000_000);

  await button('Delete').click();
  await confirm('Delete');
  await shown('No key matches');
  expect((await stored(HOSTILE_KEY)).status).toBe(404);
});

test('saving replaces only the version that was seen, and keeps its tags', async () => {
  const tagged = { method: 'PUT', body: 'first', headers: { 'x-cache-tags': 'prices,caf%C3%A9' } };
  await stored('raced', tagged);
  await signIn('operator', 'keys?key=raced');
  await link('café').waitFor();
  await button('Edit').click();
  await page.getByLabel('Value').fill('mine');
  // The other write comes when no check before the page's own write could see it.
  await page.route(
    '**/console/api/value*',
    (route) => stored('raced', { ...tagged, body: 'theirs' }).then(() => route.continue()),
    { times: 1 },
  );
  await button('Save').click();
  await shown('has changed since you opened it');
  expect((await stored('raced')).text).toBe('theirs');
  await confirm('Save over it');
  await valueIs('mine');

  await button('Edit').click();
  await cluster.nodes[1].request('/v1/purge', { json: { tag: 'café' } });
  await button('Save').click();
  await shown('This key has gone');
  expect((await stored('raced')).status).toBe(404);
  await confirm('Store it anew');
  expect((await envelope('raced')).tags).toEqual(['prices', 'café']);
});

test('a new key replaces an old one only by a step of its own, and Delete notices a newer value', async () => {
  await put('taken', 'old');
  await signIn('operator', 'keys');
  await button('New key').click();
  await page.getByLabel('Value').fill('new');
  await page.getByLabel('Key', { exact: true }).fill('taken');
  for (let presses = 0; presses < 3; presses++) {
    await Promise.all([page.waitForResponse('**/console/api/copies*'), page.keyboard.press('Enter')]);
    await shown('This key exists: a string of 3 B');
  }
  expect((await stored('taken')).text).toBe('old');
  await confirm('Replace it');
  await valueIs('new');

  await button('Delete').click();
  await put('taken', 'newer');
  await inDialog('Delete').click();
  await shown('has changed since you opened it');
  expect((await stored('taken')).text).toBe('newer');
  await confirm('Delete the newer value');
  expect((await stored('taken')).status).toBe(404);
});

test('an edit keeps what was not edited, and the TTL counts down', async () => {
  await putAll(['timed'], { ttl: '60s', tags: [' spaced ', 'old'] });
  await signIn('operator', 'keys?q=timed&key=timed');
  await button('Edit').click();
  await Promise.all(
    [
      () => page.getByLabel('TTL').inputValue(),
      () => page.locator('.facts').textContent(),
      () => page.getByRole('row', { name: 'timed' }).textContent(),
    ].map(async (read) => {
      const before = await read();
      await eventually(async () => expect(await read()).not.toBe(before));
    }),
  );
  const { ttl_ms: leftMs } = await envelope('timed');
  await page.getByLabel('TTL').click();
  await page.getByLabel('Value').fill('one');
  await confirm('Save');
  await valueIs('one');
  expect((await envelope('timed')).ttl_ms).toBeLessThanOrEqual(leftMs);

  await button('Edit').click();
  await cluster.nodes[1].request('/v1/touch/timed?ttl=2h', { method: 'POST' });
  await cluster.nodes[1].request('/v1/purge', { json: { tag: 'new' } });
  await page.getByLabel('Tags').fill('spaced, new');
  await button('Save').click();
  await confirm('Write the value anew');
  await link('new').waitFor();
  const hoursLeft = async () => Math.round((await envelope('timed')).ttl_ms / 3_600_000);
  expect([await hoursLeft(), (await stored('timed')).text]).toEqual([2, 'one']);

  await button('Edit').click();
  await page.getByLabel('TTL').fill('1d');
  await confirm('Save');
  await page
    .locator('.facts')
    .getByText(/1 d|23 h/)
    .waitFor();
  expect(await hoursLeft()).toBe(24);

  await button('Edit').click();
  await page.getByLabel('Value').fill('two');
  await cluster.nodes[1].request('/v1/touch/timed?ttl=1ms', { method: 'POST' });
  await eventually(async () => (await stored('timed')).status === 404);
  await button('Save').click();
  await confirm('Store it anew');
  expect([await hoursLeft(), (await envelope('timed')).tags]).toEqual([24, [' spaced ', 'new']]);
});

test('a tag is searched for, counted and purged, and so is a prefix', async () => {
  await putAll(numbered(300, 'story:'), { tags: ['news'] });
  await putAll(numbered(7, 'story:untagged:'));
  await signIn('operator', 'keys');
  await button('Tag').click();
  await enter('Search keys', 'news');
  await shown('1–25 of 300');
  await button('Purge…').click();
  await shown(/^300 keys match/);
  await page.keyboard.press('Enter');
  await shown(/^300 keys match/);
  expect((await stored('story:100')).status).toBe(200);
  await confirm('Purge');
  await shown('Purged 300 keys with the tag “news”');
  await shown('No key matches');
  expect([(await stored('story:100')).status, (await stored('story:untagged:100')).status]).toEqual([404, 200]);
  const line = { msg: 'audit', action: 'purge', who: 'operator', outcome: 'done', target: { tag: 'news' } };
  await eventually(() => expect(cluster.nodes[0].logs()).toContainEqual(expect.objectContaining(line)));

  await button('Purge…').click();
  await inDialog('Prefix').click();
  await page.getByLabel('Prefix').fill('story:');
  expect(await inDialog('Purge').isEnabled()).toBe(false);
  // As in a large cluster, the count comes in parts.
  let release: () => void;
  const secondPart = new Promise<void>((resolve) => (release = resolve));
  await page.route('**/console/api/count*', async (route) => {
    if (!route.request().url().endsWith('cursor=0')) return secondPart.then(() => route.continue());
    await route.fulfill({ json: { count: 0, examples: [], next_cursor: '1', progress: 0.01 } });
  });
  await page.keyboard.press('Enter');
  await shown('Still counting: 1%');
  expect(await inDialog('Purge').isEnabled()).toBe(false);
  release();
  await shown(/^7 keys match/);
  await confirm('Purge');
  expect((await stored('story:untagged:100')).status).toBe(404);

  await button('Purge…').click();
  await page.goto(`${cluster.nodes[0].mgmtUrl}/#/keys?db=1&tag=news`);
  await page.getByRole('dialog').waitFor({ state: 'detached' });
});

test('a key is found by its very text, also with spaces around it, and a glob still works', async () => {
  await putAll(['arr[0]:name', 'arr1:name', 'GET /items?ids[]=1', ' indented']);
  await signIn('viewer', 'keys');
  for (const [search, key] of [
    ['arr[0]:name', 'arr[0]:name'],
    ['GET /items?ids[]=1', 'GET /items?ids[]=1'],
    ['  arr[0]:name ', 'arr[0]:name'],
    [' ind', 'indented'],
    ['arr[0-9]:*', 'arr1:name'],
  ]) {
    await enter('Search keys', search);
    await link(key).waitFor();
    await shown('1–1 of 1');
  }
});

test('the page outlasts a reload, Next keeps the focus, and an emptied page gives way to the one before', async () => {
  await putAll(numbered(76, 'row:'));
  await signIn('operator', 'keys?q=row:');
  await shown('1–25 of 76');
  await button('Next').focus();
  for (const range of ['26–50', '51–75', '76–76']) {
    await page.keyboard.press('Enter');
    await shown(`${range} of 76`);
    expect(await focused()).toBe('Next');
  }
  await page.reload();
  await link('row:175').click();
  await button('Delete').click();
  await confirm('Delete');
  await shown('51–75 of 75');
  await page.goto(`${cluster.nodes[0].mgmtUrl}/#/keys?q=row:10&page=90`);
  await shown('1–10 of 10');

  await page.setViewportSize({ width: 860, height: 700 });
  await link('Cluster').click();
  const { x, width } = await button('Drain node-3').boundingBox();
  expect(x + width).toBeLessThan(860 - 24);
});

test('a token that moves shows its new tenant, and one that loses read gets the form', async () => {
  await put('moving', 'of the shop');
  await stored('moving-in', as('neighbour', { method: 'PUT', body: 'theirs' }));
  await setGuest(cluster, { scopes: ['read', 'write'], tenant: 'shop' });
  await signIn('guest', 'keys?q=moving&key=moving');
  await valueIs('of the shop');
  await setGuest(cluster, { scopes: ['read', 'write'], tenant: 'other' });
  await shown('has moved from the tenant shop to other');
  await link('moving-in').waitFor();
  expect(await page.getByText('of the shop').count()).toBe(0);

  await setGuest(cluster, { scopes: ['write'], tenant: 'other' });
  await shown('have lost the read scope');
  expect([await button('Sign in').count(), await page.getByText('moving').count()]).toEqual([1, 0]);
});

test('a Delete or Save that is cancelled while two nodes are paused may still happen, and the page finds out', async () => {
  const paused = cluster.nodes.slice(1);
  await signIn('operator', 'keys');
  for (const [opener, action] of [
    ['Edit', 'Save'],
    ['Delete', 'Delete'],
  ]) {
    const key = `paused-${action}`;
    await put(key, 'before');
    await page.goto(`${cluster.nodes[0].mgmtUrl}/#/keys?q=${key}&key=${key}`);
    await valueIs('before');
    await button(opener).click();
    if (action === 'Save') await page.getByLabel('Value').fill('after');
    // On a slow machine the refusal could otherwise come before Cancel.
    let release: () => void;
    const released = new Promise<void>((resolve) => (release = resolve));
    await page.route(
      '**/console/api/value*',
      (route) => Promise.all([route.fetch(), released]).then(([response]) => route.fulfill({ response })),
      { times: 1 },
    );
    for (const node of paused) node.pause();
    try {
      await inDialog(action).click();
      await confirm('Cancel');
      await shown(`${action} ${key}. It may still happen`);
    } finally {
      for (const node of paused) node.resume();
      release();
    }
    await cluster.waitReady();
    // On a slow machine the request may have failed before the nodes came back.
    await eventually(async () => {
      const { status, text } = await stored(key);
      const notice = await page
        .getByRole('status')
        .filter({ hasText: `${action} ${key}.` })
        .textContent();
      expect(notice).not.toContain(text === 'before' ? 'did happen' : 'did not happen');
      expect(notice).not.toContain('may still happen: the request');
      expect(await page.getByLabel('Key', { exact: true }).textContent()).toContain(
        status === 404 ? 'has no value' : text,
      );
    });
  }
});

test('a change whose answer is lost is not called a failure', async () => {
  await put('unheard', 'before');
  await signIn('operator', 'keys?key=unheard');
  await button('Edit').click();
  await page.getByLabel('Value').fill('after');
  await page.route('**/console/api/value*', (route) => route.fetch().then(() => route.abort()), { times: 1 });
  await button('Save').click();
  await page.getByRole('dialog').getByText('It may still happen').waitFor();
  await confirm('Cancel');
  await shown('Save unheard. It may still happen');
  await valueIs('after');
});

test('a hash in another database is shown as one and stays one, and a long counter is shown whole', async () => {
  const path = '/v1/cache/cart?db=3';
  await cluster.nodes[1].request(path, { method: 'PUT', body: '{"tea":"2"}', headers: { 'x-cache-type': 'hash' } });
  await put('cart', '9223372036854775807');
  await signIn('operator', 'keys?key=cart');
  await valueIs('9223372036854775807');
  await page.getByLabel('Database').selectOption('Database 3');
  await page.getByRole('row', { name: 'cart' }).getByText('hash').waitFor();
  await link('cart').click();
  await valueIs('{\n  "tea": "2"\n}');
  expect(await page.locator('.facts').textContent()).toMatch(/^TypeHashSize[^,]*Written/);

  await button('Edit').click();
  await page.getByLabel('Value').fill('{"tea": 3}');
  await button('Save').click();
  await shown('must be a string');
  await page.getByLabel('Value').fill('{"tea": "3"}');
  await confirm('Save');
  const { text, headers } = await cluster.nodes[1].request(path);
  expect([text, headers['x-cache-type']]).toEqual(['{\n"tea":"3"\n}', 'hash']);

  await button('New key').click();
  await enter('Key', 'cart');
  await shown('This key exists: a hash');
  await page.keyboard.press('Escape');
  await button('Delete').click();
  await confirm('Delete');
  expect([(await cluster.nodes[1].request(path)).status, (await stored('cart')).status]).toEqual([404, 200]);
});

test('bytes under the key .. survive being created, edited and downloaded', async () => {
  await signIn('operator', 'keys');
  await button('New key').click();
  await page.getByLabel('Key', { exact: true }).fill('..');
  await button('Hex').click();
  await page.getByLabel('Value').fill('00 ff 0d 0a');
  await confirm('Save');
  await button('Edit').click();
  await confirm('Save');
  const [download] = await Promise.all([page.waitForEvent('download'), button('Download').click()]);
  expect(readFileSync(await download.path()).toString('hex')).toBe('00ff0d0a');
});

test('a poisoned artifact is deleted, and the time saved counts what Turborepo reports', async () => {
  const turbo = (path: string, options?) => cluster.nodes[1].request(`/v8/artifacts/${path}?slug=web`, options);
  for (const hash of ['bad', 'good']) {
    await turbo(hash, { method: 'PUT', body: 'tar', headers: { 'x-artifact-duration': '60000' } });
  }
  await turbo('bad');
  const local = { sessionId: 's', source: 'LOCAL', event: 'HIT', hash: 'good', duration: 120_000 };
  await turbo('events', { method: 'POST', json: [local] });
  await signIn('operator', 'artifacts');
  await page.getByRole('row', { name: 'Turborepo · web' }).getByText('3 min').waitFor();
  await button('Delete bad').click();
  await confirm('Delete');
  await button('Delete bad').waitFor({ state: 'detached' });
  expect([(await turbo('bad')).status, (await turbo('good')).status]).toEqual([404, 200]);
});

test('a read-only caller is offered no writes, and no page overflows a narrow window', async () => {
  await put(`seen-${'long'.repeat(100)}`, 'wide'.repeat(100));
  await cluster.nodes[0].request('/gradle/seen', { method: 'PUT', body: 'jar' });
  await signIn('viewer', 'cluster');
  await page.setViewportSize({ width: 360, height: 700 });
  const check = async () => {
    expect(await page.getByRole('button', { name: /Drain|New key|Purge…|Edit|Delete/ }).count()).toBe(0);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
  };
  await nodeIs('node-3', 'Up');
  await check();
  await link('Keys').click();
  await enter('Search keys', 'seen');
  await shown('1–1 of 1');
  await check();
  await page.getByRole('link', { name: 'seen-' }).click();
  await button('Download').waitFor();
  await check();
  await link('Artifacts').click();
  await page.getByRole('row', { name: 'seen' }).waitFor();
  await check();
});

test('a token is checked, lasts through a reload, and goes at sign-out', async () => {
  await open(cluster.nodes[0], 'keys?q=unused');
  await enter('Token', 'wröng');
  await shown('does not accept that token');
  await enter('Token', 'uploader-token');
  await shown('lack the read scope');
  await enter('Token', 'viewer-token');
  await shown('No key matches');
  await page.reload();
  await button('Sign out').click();
  await button('Sign in').waitFor();
  expect(await page.evaluate('sessionStorage.length + localStorage.length')).toBe(0);
});

test('a killed node goes down and comes back, and a drain waits for its confirmation', async () => {
  await signIn('operator', 'cluster');
  await nodeIs('node-3', 'Up');
  await cluster.nodes[2].kill();
  await nodeIs('node-3', 'Down');
  await link('Keys').click();
  await shown('This list is partial: no answer from node-3');
  await link('Cluster').click();
  await cluster.nodes[2].restart();
  await nodeIs('node-3', 'Up');
  await shown('3 of 3');
  expect(await page.locator('.plot .line').count()).toBeGreaterThan(0);

  await button('Drain node-2').click();
  await shown('too few to keep 3 copies');
  await page.keyboard.press('Enter');
  await page.getByRole('dialog').waitFor({ state: 'detached' });
  expect((await cluster.nodes[1].management('/drain')).json.draining).toBe(false);
  await button('Drain node-2').click();
  await confirm('Drain');
  await nodeIs('node-2', 'Left');
});

test('an open node asks for no token, and the page says when its node is gone', () =>
  withCluster({ size: 1 }, async ({ nodes: [node] }) => {
    await open(node, 'keys');
    await shown('No keys yet');
    await node.kill();
    await shown('This node does not answer');
  }));
