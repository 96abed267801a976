import { createHash } from 'node:crypto';
import {
  closeSync,
  cpSync,
  mkdtempSync,
  openSync,
  readdirSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { bytesOf, KIB, MIB } from '../support/artifact-nodes.js';
import { type Cluster, eventually, startCluster, type TestNode, withCluster } from '../support/cluster.js';
import { runShoal } from '../support/processes.js';

const root = mkdtempSync(join(tmpdir(), 'shoal-disk-'));
let cluster: Cluster;

beforeAll(async () => {
  cluster = await startCluster({
    env: { SHOAL_MAX_MEMORY: '192MiB', SHOAL_DISK_MAX: '1GiB' },
    nodeEnv: (index) => ({ SHOAL_DISK_PATH: join(root, String(index)) }),
  });
});

afterAll(async () => {
  await cluster?.stop();
  rmSync(root, { recursive: true });
});

const pathOf = (key: string) => `/v8/artifacts/${key}?slug=team`;
const digestOf = (bytes: Buffer) => createHash('sha1').update(bytes).digest('hex');
const headersOf = (key: string) => ({
  'content-type': 'application/octet-stream',
  'x-artifact-duration': '1234',
  'x-artifact-tag': `tag-${key}`,
});
const expected = new Map<string, string>();

async function put(node: TestNode, key: string, body: Buffer) {
  const answer = await node.request(pathOf(key), { method: 'PUT', headers: headersOf(key), body });
  expect(answer.status, answer.text).toBeLessThan(300);
  expected.set(key, digestOf(body));
}

async function expectWhole(node: TestNode, key: string) {
  const { status, body, headers } = await node.request(pathOf(key));
  const found = [key, status, digestOf(body), headers['x-artifact-duration'], headers['x-artifact-tag']];
  expect(found).toEqual([key, 200, expected.get(key), '1234', `tag-${key}`]);
}

function filesOf(node: TestNode, ending: string) {
  const folder = node.env.SHOAL_DISK_PATH as string;
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' });
  return names.filter((name) => name.endsWith(ending)).map((name) => join(folder, name));
}

const fileHolding = (node: TestNode, size: number) =>
  filesOf(node, '.shoal').find((file) => statSync(file).size > size && statSync(file).size < size + 8 * KIB);

function spoil(node: TestNode, size: number) {
  const descriptor = openSync(fileHolding(node, size) as string, 'r+');
  writeSync(descriptor, 'spoilt', size - 100);
  closeSync(descriptor);
}

const DELETED_PATH = '/ccache/de/1e7ed0123456789abcdef0123456789abcdef0';
const LARGE_BYTES = 200 * MIB;

test('400 MB outlive SIGKILL of all nodes, and a write that was cut off leaves nothing', async () => {
  const { nodes } = cluster;
  await put(nodes[0], 'large', bytesOf('large', LARGE_BYTES));
  const sizes = [0, 100, 60 * KIB, 300 * KIB, ...Array.from({ length: 18 }, (_, index) => (index + 2) * MIB)];
  await Promise.all(sizes.map((size, index) => put(nodes[index % 3], `k${index}`, bytesOf(`k${index}`, size))));
  for (const key of ['k1', 'unfinished']) {
    const headers = { ...headersOf('other'), 'content-length': 8 * MIB };
    const upload = request(nodes[0].apiUrl + pathOf(key), { method: 'PUT', headers }).on('error', () => {});
    upload.write(bytesOf(key, 4 * MIB));
  }
  await eventually(() => nodes.every((node) => filesOf(node, '.part').length === 2));
  await put(nodes[1], 'last', bytesOf('last', KIB));
  await Promise.all(nodes.map((node) => node.kill()));

  for (const node of nodes) {
    node.start();
    await node.waitListening();
    for (const key of ['k1', 'k3', 'last']) await expectWhole(node, key);
    expect((await node.request(pathOf('unfinished'))).status).toBe(404);
    expect(filesOf(node, '.part')).toEqual([]);
  }
  await cluster.waitReady();
  for (const [index, key] of [...expected.keys()].entries()) await expectWhole(nodes[index % 3], key);
  for (const node of nodes) expect(filesOf(node, '.shoal')).toHaveLength(expected.size);
}, 180_000);

test('a damaged or cut file is served from a copy, and fetched again', async () => {
  const [node] = cluster.nodes;
  await put(node, 'cut', bytesOf('cut', 500 * KIB));
  await put(node, 'spoilt', bytesOf('spoilt', 20 * KIB));
  truncateSync(fileHolding(node, 500 * KIB) as string, 300 * KIB);
  spoil(node, 20 * KIB);
  // This one is too long to be checked first, so another node takes over near its end.
  spoil(node, LARGE_BYTES);
  for (const key of ['cut', 'spoilt', 'large']) await expectWhole(node, key);
  expect(node.output.match(/a damaged file was dropped/g)).toHaveLength(3);
  await eventually(() => [500 * KIB, 20 * KIB, LARGE_BYTES].every((size) => fileHolding(node, size)));
}, 120_000);

test('an artifact whose copies are all damaged is a miss', async () => {
  await put(cluster.nodes[0], 'lost', bytesOf('lost', 700 * KIB));
  for (const node of cluster.nodes) spoil(node, 700 * KIB);
  expect((await cluster.nodes[0].request(pathOf('lost'))).status).toBe(404);
});

test('a second node on a folder is refused', async () => {
  const { SHOAL_DISK_PATH } = cluster.nodes[0].env;
  const anyPort = '127.0.0.1:0';
  const second = runShoal(['serve'], {
    SHOAL_DISK_PATH,
    SHOAL_API_ADDR: anyPort,
    SHOAL_MGMT_ADDR: anyPort,
    SHOAL_DIST_ADDR: anyPort,
  });
  expect(await second.exited).toMatchObject({ code: 1 });
  expect(second.stderr).toMatch(/SHOAL_DISK_PATH.*in use by the running node.*node-1/);
  await expectWhole(cluster.nodes[0], 'k5');
});

test('a delete and an overwrite reach an owner that was away, across a restart of the others', async () => {
  const [first, second, away] = cluster.nodes;
  expect(
    (await first.request(DELETED_PATH, { method: 'PUT', body: bytesOf('poisoned', 900 * KIB) })).status,
  ).toBeLessThan(300);
  expect(fileHolding(away, 900 * KIB)).toBeDefined();
  await away.kill();
  await put(first, 'k2', bytesOf('newer', 40 * KIB));
  expect((await first.request(DELETED_PATH, { method: 'DELETE' })).status).toBeLessThan(300);
  await Promise.all([first.kill(), second.kill()]);
  for (const node of cluster.nodes) node.start();
  await cluster.waitReady();
  await eventually(() => !fileHolding(away, 900 * KIB) && fileHolding(away, 40 * KIB) !== undefined);
  await Promise.all([first.kill(), second.kill()]);
  await expectWhole(away, 'k2');
  expect((await away.request(DELETED_PATH)).status).toBe(404);
}, 120_000);

// The sample is never made again: a later release must open what this one wrote.
test('the stored sample of format 1 opens, and a maximum age also applies to what was stored before it was set', async () => {
  const folder = join(root, 'sample');
  cpSync('test/fixtures/disk-1', folder, { recursive: true });
  await withCluster({ size: 1, ready: false, env: { SHOAL_DISK_PATH: folder } }, async ({ nodes: [node] }) => {
    expected.set('sample', digestOf(Buffer.from('A sample artifact.\n')));
    expected.set('two-blocks', digestOf(Buffer.alloc(260 * KIB, 'shoal')));
    for (const key of ['sample', 'two-blocks']) await expectWhole(node, key);
    expect((await node.request(DELETED_PATH)).status).toBe(404);
    expect(node.logs()).toContainEqual(expect.objectContaining({ artifacts: 2, marks: 1 }));
    expect(node.output).not.toContain('damaged');

    await node.kill();
    // As a power cut can leave them.
    for (const name of ['format', 'holder']) writeFileSync(join(folder, name), Buffer.alloc(2));
    node.start();
    await node.waitListening();
    await expectWhole(node, 'sample');

    await put(node, 'earlier', bytesOf('earlier', KIB));
    await node.kill();
    node.start({ SHOAL_MAX_ARTIFACT_AGE: '1s' });
    await node.waitListening();
    await put(node, 'brief', bytesOf('brief', 30 * KIB));
    await eventually(async () => (await node.request(pathOf('brief'))).status === 404);
    expect((await node.request(pathOf('earlier'))).status).toBe(404);
    await eventually(() => !fileHolding(node, 30 * KIB));
  });
}, 60_000);
