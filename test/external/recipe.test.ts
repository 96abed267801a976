// The manual's way from nothing to three machines, on loopback and on the Node.js of the image.
import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { parseEnv, promisify } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { readSettings } from '../../src/settings/read.js';
import { type Cluster, eventually, startCluster, type TestNode, withCluster } from '../support/cluster.js';
import { FakeAws } from '../support/fake-aws.js';
import { commandIn, THIS_CHECKOUT } from '../support/processes.js';
import { toolPath } from '../support/tools.js';

const [makeFiles, install, use] = [
  ...readFileSync('docs/operate/deployment.md', 'utf8').matchAll(/^ {3}```sh\n(.*?)^ {3}```/gms),
].map(([, block]) => block.replace(/^ {3}/gm, ''));
const unit = Object.fromEntries(
  [...readFileSync('deploy/systemd/shoal.service', 'utf8').matchAll(/^(\w+)=(.*)/gm)].map((match) => match.slice(1)),
);
const folder = mkdtempSync(join(tmpdir(), 'shoal-recipe-'));
const aws = new FakeAws();
let cluster: Cluster;
let SHOAL_TOKEN: string;
let variables: Record<string, string>;

async function shell(script: string, env: object = {}) {
  const PATH = [join(folder, 'bin'), dirname(toolPath('node')), process.env.PATH].join(':');
  return (await promisify(execFile)('sh', ['-ec', script], { cwd: folder, env: { PATH, ...env } })).stdout;
}

const asOperator = () => ({ authorization: `Bearer ${SHOAL_TOKEN}` });

const { execPath } = process;

beforeAll(async () => {
  // The nodes are started with it.
  process.execPath = toolPath('node');
  await aws.start();
  mkdirSync(join(folder, 'bin'));
  symlinkSync(commandIn(THIS_CHECKOUT), join(folder, 'bin/shoal'));
  SHOAL_TOKEN = (await shell(makeFiles)).trim();
  const text = readFileSync(join(folder, 'shoal.env'), 'utf8');
  variables = parseEnv(text) as typeof variables;
  const nodeEnv = (index: number, nodes: readonly TestNode[]) => ({
    ...parseEnv(
      text
        .replaceAll('/etc/shoal', folder)
        .replaceAll('/var/lib/shoal', join(folder, `state-${index}`))
        .replace(/cache-(\d):7946/g, (_, number) => nodes[number - 1].peerAddress),
    ),
    ...aws.env((['web identity', 'container', 'instance'] as const)[index]),
    SHOAL_S3_URL: `${aws.origin}/my-bucket`,
    SHOAL_S3_TIMEOUT: '20s',
  });
  cluster = await startCluster({ size: 0, nodeEnv });
  await cluster.grow(3);
});
afterAll(async () => {
  process.execPath = execPath;
  await cluster?.stop();
  aws.stop();
  rmSync(folder, { recursive: true });
});

test("the unit fits the manual's files, and waits for a node to stop", async () => {
  expect(install).toContain(`. ${unit.EnvironmentFile} `);
  expect(install).toMatch(new RegExp(`^useradd .* ${unit.User}$`, 'm'));
  expect(unit.ExecStart).toBe('shoal serve');
  const { settings, ignored } = readSettings({}, variables);
  const state = `/var/lib/${unit.StateDirectory}`;
  expect([settings.diskPath, settings.snapshotPath, ignored]).toEqual([state, state, []]);
  expect(unit.TimeoutStopSec * 1000).toBeGreaterThan(
    settings.drainDelayMs + settings.drainTimeoutMs + settings.closeTimeoutMs,
  );
  expect(await shell('shoal config check', cluster.nodes[0].env)).toContain('The settings are valid');
});

test("the cluster runs on Node.js 24, and answers the manual's commands", async () => {
  expect(await shell(`/proc/${cluster.nodes[0].pid}/exe --version`)).toMatch(/^v24\./);
  const script = use.replace(/http:\/\/cache-(\d):(\d+)/g, (_, number, port) => {
    const node = cluster.nodes[number - 1];
    return port === '8080' ? node.apiUrl : node.mgmtUrl;
  });
  await eventually(async () => expect(await shell(script, { SHOAL_TOKEN })).toMatch(/3 of 3 nodes alive.*hello\s*$/s));
  expect((await cluster.nodes[0].request('/v1/cache/greeting')).status).toBe(401);
});

test('each node gets its kind of role, and values and artifacts outlast a killed node', async () => {
  const [first, second, third] = cluster.nodes;
  const headers = asOperator();
  const body = Buffer.alloc(3_000_000, 'artifact');
  await first.request('/v8/artifacts/a', { method: 'PUT', body, headers });
  await first.request('/v1/cache/a', { method: 'PUT', body: 'one', headers });
  await eventually(() => expect([aws.valid.size, aws.objects.size]).toEqual([3, 1]));
  await first.kill();
  expect((await second.request('/v1/cache/a', { headers })).text).toBe('one');
  expect((await second.request('/v1/incr/n', { method: 'POST', headers })).status).toBe(200);
  expect((await third.request('/v8/artifacts/a', { headers })).body.equals(body)).toBe(true);
  for (const { output } of cluster.nodes) expect(output).not.toMatch(/^[^{\n]|hidden/m);
});

test('a small node that is full stays at its memory setting', () =>
  withCluster({ size: 1, env: { SHOAL_MAX_MEMORY: '144MiB' } }, async ({ nodes: [node] }) => {
    const value = 'x'.repeat(1000);
    for (let batch = 0; batch < 150; batch++) {
      const items = Array.from({ length: 500 }, (_, index) => ({ key: `${batch}-${index}`, value }));
      expect((await node.request('/v1/cache/batch/put', { json: { items } })).status).toBe(200);
    }
    const peakMib = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${node.pid}/status`, 'utf8'))?.[1]) / 1024;
    expect(peakMib / 144).toBeLessThan(1.06);
  }));
