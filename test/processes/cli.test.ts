import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Authority, createAuthority } from '../support/certificates.js';
import { type Cluster, eventually, startCluster, TestNode } from '../support/cluster.js';
import { type CommandOptions, runCommand } from '../support/command.js';
import { reservePorts } from '../support/ports.js';

let cluster: Cluster;
let ca: Authority;

const envOf = (node: TestNode) => ({ SHOAL_URL: node.apiUrl, SHOAL_MGMT_URL: node.mgmtUrl, SHOAL_TOKEN: 'secret' });
const shoal = (args: string[], env = {}, options?: CommandOptions) =>
  runCommand(args, { ...envOf(cluster.nodes[0]), ...env }, options);
const failed = (text: string, code = 2) => ({ code, out: '', err: expect.stringContaining(text) });

async function store(keys: string[], tags?: string[]) {
  const answer = await cluster.nodes[0].request('/v1/cache/batch/put', {
    json: { items: keys.map((key) => ({ key, tags })) },
  });
  expect(answer.json.results.filter(({ stored }: { stored: boolean }) => !stored)).toEqual([]);
}

beforeAll(async () => {
  [cluster, ca] = await Promise.all([startCluster({ env: { SHOAL_AUTH_TOKEN: 'secret' } }), createAuthority()]);
});
afterAll(() => {
  ca?.remove();
  return cluster?.stop();
});

describe('keys and values', () => {
  test('bytes go in by one pipe and come out of another unchanged', async () => {
    const input = randomBytes(1 << 20);
    const put = await shoal(['put', 'blob', '--ttl', '1h', '--json'], {}, { input });
    expect(JSON.parse(put.out)).toMatchObject({ stored: true, bytes: input.length, ttl_ms: 3_600_000 });
    expect((await shoal(['get', 'blob'], envOf(cluster.nodes[1]))).bytes.equals(input)).toBe(true);
    expect(JSON.parse((await shoal(['get', 'blob', '--json'])).out).value).toBe(input.toString('base64'));
    expect(await shoal(['get', 'blob'], {}, { closeOutput: true })).toMatchObject({ code: 0, err: '' });
  });

  test('any key can be written, read and deleted', async () => {
    const keys = ['.', '..', 'keys', 'KEYS', '-a/b %20+?#😀\n'];
    const read = async () => (await cluster.nodes[1].request('/v1/cache/batch/get', { json: { keys } })).json.results;
    await Promise.all(keys.map((key) => shoal(['put', '--', key, `of ${key}`])));
    expect(await read()).toMatchObject(keys.map((key) => ({ value: Buffer.from(`of ${key}`).toString('base64') })));
    const got = await Promise.all(keys.map((key) => shoal(['get', '--', key])));
    expect(got.map(({ out }) => out)).toEqual(keys.map((key) => `of ${key}`));
    expect(await shoal(['del', '--', ...keys], {}, { closeOutput: true })).toMatchObject({ code: 0, err: '' });
    expect(await read()).toMatchObject(keys.map(() => ({ found: false })));
  });

  test('owners are those that the API names', async () => {
    const { owners } = (await cluster.nodes[0].request('/v1/owners/user')).json;
    expect((await shoal(['owners', 'user'])).out).toBe(`${owners.join('\n')}\n`);
  });

  test('a listing goes past the cap of the key browser', async () => {
    const keys = Array.from({ length: 50_100 }, (_, index) => `many:${String(index).padStart(5, '0')}`);
    for (let start = 0; start < keys.length; start += 1000) await store(keys.slice(start, start + 1000));
    const { code, out, err } = await shoal(['keys', 'many:']);
    expect({ code, err, isWhole: out === `${keys.join('\n')}\n` }).toEqual({ code: 0, err: '', isWhole: true });
  }, 120_000);

  test('purge counts more keys than a listing does, and purges only when told to', async () => {
    const asked = await shoal(['purge', '--prefix', 'many:', '--json']);
    expect(asked).toMatchObject({
      code: 2,
      err: expect.stringMatching(/^found 50,100 keys .*\n {2}many:.*add --yes/s),
    });
    expect(JSON.parse(asked.out)).toEqual({ purged: false, prefix: 'many:', db: 0, matched: 50_100, exact: true });

    await store(['many:00001', 'other'], ['doomed']);
    expect((await shoal(['keys', '--tag', 'doomed'])).out).toBe('many:00001\nother\n');
    expect((await shoal(['purge', '--tag', 'doomed', '--yes'])).out).toBe('purged 2 keys with the tag "doomed"\n');
    expect((await cluster.nodes[1].request('/v1/cache/keys?q=many:0000')).json.total_matched).toBe(9);
    const line = { msg: 'audit', action: 'purge', outcome: 'done', target: { tag: 'doomed' } };
    await eventually(() => expect(cluster.nodes[0].logs()).toContainEqual(expect.objectContaining(line)));
    expect(await shoal(['purge', '--prefix', '', '--yes'])).toMatchObject(failed('not empty'));
  });

  test('a pattern that finds nothing as a glob is taken as text', async () => {
    await store(['arr[0]:name', 'arr1:name', 'GET /items?ids[]=1']);
    const patterns = ['arr[0]:name', 'arr[0-9]:name', 'GET /items?ids[]', 'arr1 ', 'none['];
    expect(await Promise.all(patterns.map((pattern) => shoal(['keys', pattern])))).toMatchObject([
      { out: 'arr[0]:name\n' },
      { out: 'arr1:name\n' },
      { out: 'GET /items?ids[]=1\n' },
      failed('a space at one end', 0),
      failed('a [ without a ]'),
    ]);
  });

  test('a page of long keys ends early, and the listing goes on', async () => {
    const keys = Array.from({ length: 1700 }, (_, index) => `long:${1000 + index}`.padEnd(1024, 'x'));
    await store(keys);
    const page = (await cluster.nodes[0].request('/v1/cache/keys?q=long:&after=long:&limit=10000')).json;
    expect([page.keys.length, page.next_cursor]).toEqual([1024, '1024']);
    expect(JSON.parse((await shoal(['keys', 'long:', '--json'])).out)).toEqual({ keys, partial_nodes: [] });
  });

  test('a key with a line break stays one key', async () => {
    await store(['odd:a\nb', 'odd:c d']);
    expect((await shoal(['keys', 'odd:*'])).out).toBe('"odd:a\\nb"\nodd:c d\n');
    expect((await shoal(['keys', '-0', 'odd:'])).out).toBe('odd:a\nb\0odd:c d\0');
    expect((await shoal(['keys', '--json', 'none'])).out).toBe('{"keys":[],"partial_nodes":[]}\n');
  });
});

test.concurrent('a miss exits with 1, and an error with 2 and its cause', async () => {
  const { apiUrl, mgmtUrl } = cluster.nodes[0];
  const outcomes = await Promise.all([
    shoal(['get', 'absent']),
    shoal(['get']),
    shoal(['get', 'a'], { SHOAL_TOKEN: 'wrong' }),
    shoal(['get', 'a', '--url', mgmtUrl]),
    shoal(['get', 'a', '--url', apiUrl.replace('http:', 'https:')]),
    shoal(['get', 'a', '--url', apiUrl.replace('//', '//ops:hush@')]),
    shoal(['put', 'a', 'b', '--ttl', 'soon']),
    shoal(['put', 'a'], {}, { input: Buffer.alloc(8 << 20) }),
    shoal(['put', 'a', '--file', join(ca.directory, 'absent')]),
  ]);
  expect(outcomes).toMatchObject([
    failed('key not found', 1),
    failed("missing required argument 'key'"),
    failed('check SHOAL_TOKEN'),
    failed("does not answer like shoal's client listener"),
    failed('does not speak TLS'),
    failed('a URL takes no credentials'),
    failed('ttl must be a duration'),
    failed('4194304 bytes'),
    failed('there is no such file'),
  ]);
  expect(outcomes.map(({ err }) => err).join()).not.toContain('hush');
});

test.concurrent('a mistake in the flags is named, and no secret with it', async () => {
  const outcomes = await Promise.all([
    shoal(['serve', '--auth-tokn=hush']),
    shoal(['get', 'a', '--token=hush']),
    shoal(['config', 'check', '--auth-token', '--max-memory=1g']),
    shoal(['config', 'check', '--api-tls-client-optional', '--max-memory=1g']),
    shoal(['dev', '--port', 'x']),
  ]);
  expect(outcomes).toMatchObject([
    failed("shoal: unknown option '--auth-tokn'\n", 1),
    failed("shoal: unknown option '--token'\n"),
    failed("'--auth-token <token>' argument missing"),
    failed('--api-tls-client-optional: needs SHOAL_API_TLS_CLIENT_CA'),
    failed('from 1 to 65535', 1),
  ]);
});

test.concurrent('every command has an example in its help', async () => {
  const { out } = await shoal(['--help']);
  const names = [
    ...out
      .split('Commands:')[1]
      .split('Examples:')[0]
      .matchAll(/^ {2}(?!help)(\w+)/gm),
  ].map(([, n]) => n);
  expect(names).toContain('drain');
  for (const name of [...names, 'config check', 'artifacts list', 'artifacts delete']) {
    expect((await shoal([...name.split(' '), '--help'])).out).toMatch(new RegExp(`Examples?:\n  shoal ${name}`));
  }
});

test.concurrent('config check gives every fault and makes nothing', async () => {
  const file = join(ca.directory, 'bad.yaml');
  const folder = join(ca.directory, 'disk');
  writeFileSync(file, 'tokens:\n  - { id: a, token: hush, scopes: [root] }\n');
  const env = { SHOAL_AUTH_CONFIG: file, SHOAL_API_TLS_KEY: file, SHOAL_MGMT_ADDR: ':8080', SHOAL_SEED: 'a' };
  const bad = await shoal(['config', 'check', '--json'], env);
  expect(bad.code).toBe(2);
  expect(bad.out).not.toContain('hush');
  expect(JSON.parse(bad.out)).toMatchObject({
    errors: [/line 2/, /needs SHOAL_API_TLS_CERT/, /port is that of/].map((text) => expect.stringMatching(text)),
    warnings: ['SHOAL_SEED is set and has no effect', expect.stringContaining('takes no peers')],
  });
  expect(await shoal(['config', 'check', '--disk-path', folder])).toMatchObject({ code: 0, err: '' });
  expect(existsSync(folder)).toBe(false);
});

test.concurrent('what token prints lets its holder in, over TLS', async () => {
  const token = await shoal(['token', '--id', 'ci: "1"', '--scopes', 'admin']);
  const user = await shoal(['token', '--password', '--id', 'ops'], {}, { input: 'pässword\r\n' });
  expect(await shoal(['token', '--password', 'hush'])).toMatchObject(failed('too many arguments'));
  expect(await shoal(['token', '--password'], {}, { input: 'x'.repeat(73) })).toMatchObject(failed('72 bytes'));
  const file = join(ca.directory, 'auth.yaml');
  writeFileSync(file, token.out + user.out);

  const { certPath, keyPath } = await ca.issue();
  const node = new TestNode('secure', await reservePorts());
  const tls = { SHOAL_API_TLS_CERT: certPath, SHOAL_API_TLS_KEY: keyPath, SHOAL_API_TLS_CLIENT_CA: ca.certPath };
  node.start({ ...tls, SHOAL_AUTH_CONFIG: file });
  try {
    await node.waitReady();
    const urls = { SHOAL_URL: node.apiUrl.replace('http:', 'https:'), SHOAL_MGMT_URL: node.mgmtUrl };
    const env = { ...urls, SHOAL_USER: 'ops', SHOAL_PASSWORD: 'pässword' };
    const put = ['put', 'a', 'b'];
    const client = ['--cert', certPath, '--key', keyPath];
    expect(await runCommand([...put, ...client], env)).toMatchObject(failed('give its CA'));
    expect(await runCommand([...put, '--ca', ca.certPath], env)).toMatchObject(failed('client certificate'));
    expect(await runCommand([...put, ...client], { ...env, SHOAL_CA: ca.certPath })).toMatchObject({ code: 0 });

    // A lone node never leaves, and this token cannot read why.
    const SHOAL_TOKEN = /token: "(\w{64})"/.exec(token.out)?.[1];
    const drain = await runCommand(['drain', '--wait', '1s'], { ...urls, SHOAL_TOKEN });
    expect(drain).toMatchObject(failed('still draining'));
  } finally {
    await node.kill();
    node.ports.release();
  }
});

describe('drain goes on with nobody to answer', () => {
  const AT_A_TERMINAL_WITH_NO_WAITS = `
    import { syncBuiltinESMExports } from 'node:module';
    import timers from 'node:timers/promises';
    process.stdin.isTTY = process.stderr.isTTY = true;
    timers.setTimeout = async () => {};
    syncBuiltinESMExports();`;
  const NODE_OPTIONS = `--import=data:text/javascript,${encodeURIComponent(AT_A_TERMINAL_WITH_NO_WAITS)}`;
  const shortfalls = [{ tier: 'memory', neededBytes: 2048, roomBytes: 1024 }];

  test.each([
    ['when the data will not fit', 200, /room for 1 KiB.*\n.*begins to drain in 10 s/],
    ['when a proxy lets only the drain itself through', 403, /^draining/],
  ])('%s', async (_, planStatus, warning) => {
    let partitionsToHandOver = 41;
    const server = createServer(({ url }, response) => {
      const plan = { node: 'a', replication: 3, staying: 3, shortfalls, partialNodes: [] };
      if (url === '/drain/plan') response.writeHead(planStatus).end(JSON.stringify(plan));
      else if (--partitionsToHandOver > 0) response.end(JSON.stringify({ draining: true, partitionsToHandOver }));
      else response.end(JSON.stringify({ draining: true, outcome: 'left' }));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const SHOAL_MGMT_URL = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    const drain = await runCommand(['drain'], { SHOAL_MGMT_URL, NODE_OPTIONS }).finally(() => server.close());
    expect(drain).toMatchObject({ code: 0, out: expect.stringContaining('has left') });
    expect(drain.err).toMatch(warning);
    expect(drain.err.match(/\d+(?= of 40 partitions)/g).join(' ')).toBe('0 4 8 12 16 20 24 28 32 36');
  });
});

test('status, keys and drain follow a cluster that loses its nodes', async () => {
  const [first, second, third] = cluster.nodes;
  expect((await shoal(['status'])).out).toMatch(
    /3 of 3 nodes alive.*\n\nNODE.*\n(node-\d +alive .* 4096 +5\d{4} .* \d+\.\d+\.\d+\S*\n){3}$/,
  );

  third.pause();
  expect(await shoal(['get', 'a', '--timeout', '200ms'], envOf(third))).toMatchObject(failed('silent for 0.2 s'));
  await eventually(async () => (await first.management('/cluster/members')).text.match(/suspect|dead/) !== null);
  const partial = { code: 0, out: 'odd:c d\n', err: 'shoal: the list may be partial: no answer from node-3\n' };
  expect(await shoal(['keys', 'odd:c'])).toMatchObject(partial);
  expect(JSON.parse((await shoal(['status', '--json'])).out).nodes[2]).toMatchObject({ id: 'node-3', stats: null });
  third.resume();
  await cluster.waitReady();

  const drain = await shoal(['drain'], envOf(second));
  expect(drain).toMatchObject({ code: 0, out: expect.stringContaining('has left the cluster') });
  expect(drain.err).toMatch(/\d+ of \d+ partitions handed over/);
  expect((await second.management('/ready')).text).toBe('drained');
  await second.kill();
  expect(await shoal(['status'], envOf(second))).toMatchObject(failed('nothing listens there'));
}, 120_000);
