// No test can cut the power, so these watch which files the real `sync` has finished with.
import { once } from 'node:events';
import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { fixedCredentials } from '../../src/artifacts/tiers/bucket/credentials/fixed.js';
import { Disk } from '../../src/artifacts/tiers/disk/disk.js';
import { flushToDisk } from '../../src/artifacts/tiers/flush.js';
import type { Artifacts } from '../../src/artifacts/types.js';
import { ignore, systemRuntime } from '../../src/base/runtime.js';
import { ArtifactNodes, bytesOf, MIB, nameOf, put } from '../support/artifact-nodes.js';
import { bucketNodes } from '../support/bucket-nodes.js';

const log = { debug() {}, info() {}, warn() {}, error() {} };
/** No time limit ends, however slow this machine's disk is. */
const runtime = { ...systemRuntime, after: () => ignore };
const REMOVALS = {
  deletion: (artifacts: Artifacts) => artifacts.delete(nameOf('k')),
  purge: (artifacts: Artifacts) => artifacts.purge('default', 'test', 'other'),
};
let path: string;
let flushedInodes: number[];

const inodesOf = (...paths: string[]) => paths.map((each) => statSync(each).ino);
const files = () =>
  readdirSync(path, { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.shoal'))
    .map((name) => join(path, name));

beforeEach(async () => {
  path = mkdtempSync(join(tmpdir(), 'shoal-flush-'));
  flushedInodes = [];
  const folder = await open(path);
  const handles: FileHandle = Object.getPrototypeOf(folder);
  await folder.close();
  const { sync } = handles;
  vi.spyOn(handles, 'sync').mockImplementation(async function (this: FileHandle) {
    await sync.call(this);
    flushedInodes.push((await this.stat()).ino);
  });
});

afterEach(() => {
  vi.restoreAllMocks();
  rmSync(path, { recursive: true, maxRetries: 3 });
});

test.each(Object.entries(REMOVALS))(
  'a %s waits for its record to be flushed, and an upload does not',
  async (_, remove) => {
    const disk = new Disk({ path, bytesMax: 10 * MIB, indexBytesMax: MIB, partitionCount: 1, runtime, log });
    const cluster = new ArtifactNodes({ size: 1, disks: [disk] });
    cluster.owners = [0];
    const [node] = cluster.nodes;
    await put(node, 'k', bytesOf('k', 10));
    const [artifact] = files();
    await remove(node.artifacts);
    const [mark] = files().filter((file) => file !== artifact);
    expect(flushedInodes).toEqual(inodesOf(mark, dirname(mark), join(path, 'artifacts')));
  },
);

test.each(Object.entries(REMOVALS))("a %s waits for the bucket's queue to be flushed", async (_, remove) => {
  const bucket = createServer((_request, response) => response.writeHead(403).end()).listen(0, '127.0.0.1');
  await once(bucket, 'listening');
  const [node] = bucketNodes({
    url: `http://127.0.0.1:${(bucket.address() as AddressInfo).port}/bucket`,
    region: 'us-east-1',
    credentials: fixedCredentials({ accessKeyId: 'id', secretAccessKey: 'key' }),
    diskPath: path,
    runtime,
  });
  onTestFinished(() => {
    node.kill();
    bucket.close();
  });
  await put(node, 'k', bytesOf('k', 10));
  await remove(node.artifacts);
  expect(flushedInodes).toEqual(inodesOf(join(path, 'bucket-queue'), path));
});

test('a flush goes on past a missing file, and after its caller has stopped waiting', async () => {
  const impatient = {
    ...runtime,
    after(_delayMs: number, action: () => void) {
      action();
      return ignore;
    },
  };
  await flushToDisk(impatient, [join(path, 'missing'), path]);
  expect(flushedInodes).toEqual([]);
  await flushToDisk(runtime, []);
  expect(flushedInodes).toEqual(inodesOf(path));
});
