import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { fixedCredentials } from '../../src/artifacts/tiers/bucket/credentials/fixed.js';
import { BLOCK_BYTES, objectKeyOf } from '../../src/artifacts/tiers/bucket/object-format.js';
import { isConflict, S3Client } from '../../src/artifacts/tiers/bucket/s3-client.js';
import { bytesOf, digestOf, MIB, nameOf, put, read } from '../support/artifact-nodes.js';
import { bucketNodes } from '../support/bucket-nodes.js';
import { eventually, withCluster } from '../support/cluster.js';
import { ACCESS, AWS_ENV, CREDENTIALS, down, hang, Seaweed } from '../support/seaweed.js';
import { TurboWorkspace } from '../support/turbo.js';

type Node = ReturnType<typeof bucketNodes>[number];

const seaweed = new Seaweed();
const started: Node[] = [];
let folder: string;

beforeAll(async () => {
  folder = await mkdtemp(join(tmpdir(), 'shoal-bucket-'));
  await seaweed.start();
});
afterEach(() => {
  seaweed.fault = undefined;
  for (const node of started.splice(0)) node.kill();
});
afterAll(async () => {
  await seaweed.stop();
  await rm(folder, { recursive: true, force: true });
});

function emptyNodes(prefix: string, options: Partial<Parameters<typeof bucketNodes>[0]> = {}) {
  const nodes = bucketNodes({ url: `${seaweed.url}/${prefix}`, ...ACCESS, ...options });
  started.push(...nodes);
  return nodes;
}
const settled = (...nodes: Node[]) => eventually(() => nodes.every((node) => node.stats().queued === 0), 30_000);
const OLD = bytesOf('old', 200_000);
const NEW = bytesOf('new', 1000);

async function seed(prefix: string, keys: string[], bytes = OLD) {
  const [node] = emptyNodes(prefix);
  for (const key of keys) await put(node, key, bytes);
  await settled(node);
  return node;
}

test('one owner uploads, and an empty cluster serves every size and takes it back as it was', async () => {
  const nodes = emptyNodes('sizes', { size: 3, partBytes: 5 * MIB });
  const sizes = [0, 1, BLOCK_BYTES, BLOCK_BYTES + 1, 11 * MIB];
  const stored = await Promise.all(sizes.map((size) => put(nodes[1], `k${size}`, bytesOf('a', size))));
  await settled(...nodes);
  expect(nodes.map((node) => node.stats().uploads)).toEqual([sizes.length, 0, 0]);
  expect(nodes[0].stats().writeErrors).toBe(0);
  expect(seaweed.requests.filter((line) => line.includes('partNumber'))).toHaveLength(3);

  const [node] = emptyNodes('sizes');
  for (const [index, size] of sizes.entries()) {
    expect(await read(node, `k${size}`)).toBe(digestOf(bytesOf('a', size)));
    await eventually(async () => expect(await node.held.artifacts.stat(nameOf(`k${size}`))).toEqual(stored[index]));
    expect(await read(node.held, `k${size}`)).toBe(digestOf(bytesOf('a', size)));
  }
  expect(node.stats()).toMatchObject({ hits: sizes.length, uploads: 0, damaged: 0 });
});

test('stat, peek and ranges are answered from the bucket, under any name', async () => {
  const [first] = emptyNodes('names');
  const name = { tenant: 'default', kind: 'test', team: '../..?a=b#ü', key: `../ %2F<&>\0${'x'.repeat(3000)}` };
  const meta = { bytes: bytesOf('meta', 9000), text: 'a\r\nb' };
  const body = (async function* () {
    yield OLD;
  })();
  const info = await first.artifacts.put(name, { body, size: OLD.length, meta: () => meta });
  await put(first, 'short', NEW);
  await settled(first);
  for (const key of await seaweed.keys('names/')) expect(key).toMatch(/^names\/v1\/default\/test\/\w+\/[0-9a-f]{64}$/);

  const [node] = emptyNodes('names');
  const found = await Promise.all([node.artifacts.stat(name), node.artifacts.stat(nameOf('none'))]);
  expect(found).toEqual([{ ...info, tier: 'bucket' }, undefined]);
  expect((await node.artifacts.peek(nameOf('short')))?.bytes).toEqual(NEW);
  for (const [start, end] of [
    [5, 9],
    [BLOCK_BYTES - 1, BLOCK_BYTES + 1],
    [150_000, 300_000],
  ]) {
    const artifact = await emptyNodes('names')[0].artifacts.open(name);
    const chunks: Buffer[] = [];
    for await (const chunk of artifact?.chunks(start, end) ?? []) chunks.push(Buffer.from(chunk));
    artifact?.close();
    expect(digestOf(Buffer.concat(chunks))).toBe(digestOf(OLD.subarray(start, end)));
  }
});

test('a damaged or cut object is never served, and the next upload mends it', async () => {
  await seed('damage', ['early', 'late', 'cut', 'empty']);
  const spoil = async (key: string, change: (bytes: Buffer) => Buffer) => {
    const path = `/damage/${objectKeyOf(nameOf(key))}`;
    const body = change(Buffer.from(await (await seaweed.direct(path)).arrayBuffer()));
    await seaweed.direct(path, { method: 'PUT', body });
  };
  await spoil('early', (bytes) => bytes.fill(0, 5000, 5010));
  await spoil('late', (bytes) => bytes.fill(0, 150_000, 150_010));
  await spoil('cut', (bytes) => bytes.subarray(0, -1));
  await spoil('empty', () => Buffer.alloc(0));

  const [node] = emptyNodes('damage');
  await expect(read(node, 'late')).rejects.toThrow();
  for (const key of ['early', 'late', 'cut', 'empty']) {
    expect(await read(node, key)).toBeUndefined();
    await put(node, key, NEW);
  }
  await settled(node);
  expect(node.stats()).toMatchObject({ restored: 0, uploads: 4 });
  expect(await read(emptyNodes('damage')[0], 'late')).toBe(digestOf(NEW));
});

test('a copy that comes back replaces neither a later upload nor a deletion', async () => {
  const [node] = emptyNodes('race');
  const { version } = await put(node.held, 'other', OLD);
  await put(node.held, 'written', NEW);
  await node.held.artifacts.delete(nameOf('deleted'));
  for (const bytes of [OLD, bytesOf('long', MIB)]) {
    for (const key of ['written', 'deleted']) {
      const body = (async function* () {
        yield bytes;
      })();
      await node.transfer.put(nameOf(key), { body, size: bytes.length, meta: () => ({}) }, { version });
    }
  }
  expect([await read(node, 'written'), await read(node, 'deleted')]).toEqual([digestOf(NEW), undefined]);
});

test('changes made while the bucket is down reach it through another owner when the first dies', async () => {
  await seed('outage', ['deleted', 'replaced', 'kept']);
  seaweed.fault = down;
  const nodes = emptyNodes('outage', { size: 3 });
  await nodes[0].artifacts.delete(nameOf('deleted'));
  await put(nodes[0], 'replaced', NEW);
  nodes[0].kill();
  seaweed.fault = undefined;
  await eventually(() => nodes[2].stats().isAvailable);
  expect(await read(nodes[2], 'deleted')).toBeUndefined();
  await settled(nodes[1], nodes[2]);
  expect(nodes[1].warnings).toEqual([expect.stringContaining('the bucket is unavailable')]);

  const [node] = emptyNodes('outage');
  const digests = await Promise.all(['deleted', 'replaced', 'kept'].map((key) => read(node, key)));
  expect(digests).toEqual([undefined, digestOf(NEW), digestOf(OLD)]);
});

test('the journal carries a deletion, a purge and a lost overwrite over a restart', async () => {
  const other = { ...nameOf('purged'), team: 'other' };
  const seeder = await seed('journal', ['deleted', 'replaced', 'kept']);
  const empty = () => ({ body: (async function* () {})(), size: 0, meta: () => ({}) });
  await seeder.artifacts.put(other, empty());
  await settled(seeder);
  seaweed.fault = down;
  const diskPath = join(folder, 'journal');
  const [before] = emptyNodes('journal', { diskPath });
  await before.artifacts.delete(nameOf('deleted'));
  await before.artifacts.purge('default', 'test', 'other');
  await put(before, 'replaced', NEW);
  before.kill();
  seaweed.fault = undefined;

  const look = async ({ artifacts }: Node) => {
    const names = [nameOf('deleted'), nameOf('replaced'), other, nameOf('kept')];
    return Promise.all(names.map(async (name) => (await artifacts.stat(name)) !== undefined));
  };
  const [after] = emptyNodes('journal', { diskPath });
  expect(await look(after)).toEqual([false, false, false, true]);
  await eventually(() => expect(after.stats()).toMatchObject({ deletions: 2, purges: 1 }), 30_000);
  expect(await look(emptyNodes('journal')[0])).toEqual([false, false, false, true]);
  expect(await seaweed.keys('journal/v1/default/test/other/')).toEqual(['journal/v1/default/test/other/purge']);

  await after.artifacts.put(other, empty());
  await eventually(() => after.stats().uploads === 1);
  expect(await look(emptyNodes('journal')[0])).toEqual([false, false, true, true]);
});

test('the maximum age counts from the first upload, and scratch data stays out', async () => {
  const ageMsMax = 3600_000;
  const [first] = emptyNodes('age', { ageMsMax });
  await put(first, 'a', NEW);
  await first.artifacts.put(nameOf('part'), { body: (async function* () {})(), size: 0, meta: () => 0, ttlMs: 60_000 });
  await settled(first);
  expect(await seaweed.keys('age/')).toHaveLength(1);
  expect(await read(emptyNodes('age', { ageMsMax })[0], 'a')).toBe(digestOf(NEW));
  expect(await read(emptyNodes('age', { ageMsMax: 1 })[0], 'a')).toBeUndefined();
});

test('a bucket that hangs is a miss, and is then left alone', async () => {
  await seed('hang', ['a']);
  const [node] = emptyNodes('hang', { timeoutMs: 300 });
  seaweed.fault = hang;
  expect(await read(node, 'a')).toBeUndefined();
  await eventually(() => !node.stats().isAvailable);
  const { readErrors } = node.stats();
  await put(node, 'b', NEW);
  expect([await read(node, 'a'), await read(node, 'b')]).toEqual([undefined, digestOf(NEW)]);
  expect(node.stats()).toMatchObject({ readErrors, skipped: 2, queued: 1 });
  expect(node.warnings).toEqual([expect.stringContaining('no answer within 300 ms')]);
});

test('wrong credentials and a redirect each get one line, without a secret', async () => {
  const [wrong] = emptyNodes('wrong', {
    credentials: fixedCredentials({ ...CREDENTIALS, secretAccessKey: 'not-the-secret' }),
  });
  await eventually(() => !wrong.stats().isAvailable);
  await put(wrong, 'a', NEW);
  expect([await read(wrong, 'a'), await read(wrong, 'b')]).toEqual([digestOf(NEW), undefined]);
  expect(wrong.warnings).toEqual([expect.stringMatching(/403 SignatureDoesNotMatch; check AWS_ACCESS_KEY_ID/)]);
  expect(wrong.warnings[0]).not.toMatch(/not-the-secret|test-key-id/);

  const headers = { location: `${seaweed.url}/elsewhere`, 'x-amz-bucket-region': 'eu-west-1' };
  seaweed.fault = (_, response) => Boolean(response.writeHead(301, headers).end());
  const [moved] = emptyNodes('moved');
  await eventually(() => expect(moved.warnings).toEqual([expect.stringMatching(/301.*AWS_REGION.*eu-west-1/)]));
});

test('a bucket that refuses writes is still read, and one without conditional writes is written', async () => {
  await seed('refuse', ['a']);
  const refuse = (status: number, code: string, applies: (headers: object, method?: string) => boolean) => {
    seaweed.fault = ({ headers, method }, response) =>
      applies(headers, method) && Boolean(response.writeHead(status).end(`<Error><Code>${code}</Code></Error>`));
  };
  refuse(403, 'AccessDenied', (_, method) => method === 'PUT');
  const [node] = emptyNodes('refuse');
  await put(node, 'b', NEW);
  await eventually(() => expect(node.warnings).toEqual([expect.stringContaining('refuses writes: it answered 403')]));
  expect(await read(node, 'a')).toBe(digestOf(OLD));
  refuse(501, 'NotImplemented', (headers) => 'if-none-match' in headers);
  await settled(node);
  expect(await read(emptyNodes('refuse')[0], 'b')).toBe(digestOf(NEW));
});

test('a listing goes through all pages, and a write that expects another object is refused', async () => {
  const client = new S3Client({ url: `${seaweed.url}/client`, ...ACCESS, timeoutMs: 20_000 });
  async function* body() {
    yield NEW;
  }
  const keys = ['p/a', 'p/b', 'p/c', 'p/d', 'p/e'];
  for (const key of keys) await client.put(key, NEW.length, body(), null);
  const listed: string[] = [];
  for await (const key of client.list('p/', 'p/c', 2)) listed.push(key);
  expect(listed).toEqual(keys);
  for (const expected of [null, '"0123"']) {
    expect(await client.put('p/a', NEW.length, body(), expected).catch(isConflict)).toBe(true);
  }
  client.close();
});

test('real turbo runs no task after every node is killed and its disk wiped', async () => {
  const workspace = await TurboWorkspace.create({ major: 2, token: 'secret', bytes: 3 * MIB });
  const env = { ...AWS_ENV, SHOAL_AUTH_TOKEN: 'secret', SHOAL_S3_URL: `${seaweed.url}/turbo`, SHOAL_S3_TIMEOUT: '20s' };
  const nodeEnv = (index: number) => ({ SHOAL_DISK_PATH: join(folder, 'disks', `${index}`) });
  try {
    await withCluster({ env, nodeEnv }, async (cluster) => {
      async function restartAll(between: () => unknown) {
        await Promise.all(cluster.nodes.map((node) => node.kill()));
        await between();
        for (const node of cluster.nodes) node.start();
        await cluster.waitReady();
      }
      // The first build meets an outage, so its uploads have to come from the journals and the disks.
      seaweed.fault = down;
      expect(await workspace.build(cluster.nodes[0].apiUrl)).toHaveLength(3);
      const outputs = await workspace.outputs();
      await restartAll(() => {
        seaweed.fault = undefined;
      });
      await eventually(async () => expect(await seaweed.keys('turbo/')).toHaveLength(3));

      await restartAll(() => rm(join(folder, 'disks'), { recursive: true }));
      await workspace.forgetLocalState();
      expect(await workspace.build(cluster.nodes[1].apiUrl)).toEqual([]);
      expect(await workspace.outputs()).toEqual(outputs);
      expect(cluster.nodes.map((node) => node.output).join('')).not.toContain(CREDENTIALS.secretAccessKey);
    });
  } finally {
    await workspace.remove();
  }
});
