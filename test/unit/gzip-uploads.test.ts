// zlib's memory is outside the heap and the store, so only these bounds keep it within the budget.
import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Gunzip, gzipSync } from 'node:zlib';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { STREAMS_MAX } from '../../src/artifacts/transfer/upload.js';
import type { Artifacts } from '../../src/artifacts/types.js';
import { withAllScopes } from '../../src/auth/identity.js';
import { createApp } from '../../src/net/http/app.js';
import { adaptersWith } from '../support/adapters.js';
import { ArtifactNodes, MIB } from '../support/artifact-nodes.js';
import { binaryEntry, keyList } from '../support/buck.js';
import { eventually } from '../support/cluster.js';
import { request } from '../support/request.js';

const ZEROS = gzipSync(Buffer.alloc(MIB));
let server: Server;
let artifacts: Artifacts;

beforeAll(async () => {
  const cluster = new ArtifactNodes({ size: 1, maxBytes: 4 * MIB });
  cluster.owners = [0];
  const log = { debug() {}, info() {}, warn: console.warn, error: console.error };
  const auth = { identify: () => withAllScopes('ci') };
  artifacts = cluster.nodes[0].artifacts;
  const { routers } = adaptersWith({ artifacts, auth, log });
  server = createApp(log, ...routers).listen(0, '127.0.0.1');
  await once(server, 'listening');
});
afterEach(() => void vi.restoreAllMocks());
afterAll(() => void server.close());

async function upload(path: string, body: Buffer): Promise<number> {
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return (await request(origin, path, { method: 'PUT', headers: { 'content-encoding': 'gzip' }, body })).status;
}

function watchInflaters() {
  const all = new Set<Gunzip>();
  const seen = { all, openMax: 0, open: () => [...all].filter(({ destroyed }) => !destroyed).length };
  const { write } = Gunzip.prototype;
  vi.spyOn(Gunzip.prototype, 'write').mockImplementation(function (this: Gunzip, ...args) {
    all.add(this);
    seen.openMax = Math.max(seen.openMax, seen.open());
    return write.apply(this, args);
  });
  return seen;
}

test.each([
  ['/gradle/long', 413],
  ['/v8/artifacts/long', 413],
  ['/artifacts/key', 400],
])('a refused upload to %s frees its inflater', async (path, status) => {
  const inflaters = watchInflaters();
  expect(await upload(path, Buffer.concat(Array(5).fill(ZEROS)))).toBe(status);
  expect([inflaters.all.size > 0, inflaters.open()]).toEqual([true, 0]);
});

test('the look into a Turborepo archive inflates only its start', async () => {
  const push = vi.spyOn(Gunzip.prototype, 'push');
  const tar = Buffer.alloc(MIB);
  tar.write('ustar', 257);
  expect(await upload('/v8/artifacts/tar', gzipSync(tar))).toBe(200);
  const bytes = push.mock.calls.reduce((sum, [chunk]) => sum + (chunk?.length ?? 0), 0);
  expect(bytes).toSatisfy((count) => count > 0 && count < MIB / 4);
});

test("Buck's long uploads that wait for their turn are not read", async () => {
  const inflaters = watchInflaters();
  const { put } = artifacts;
  let resume = () => {};
  const resumed = new Promise<void>((resolve) => {
    resume = resolve;
  });
  const waiting = vi.spyOn(artifacts, 'put').mockImplementation((...call) => resumed.then(() => put(...call)));
  let arrived = 0;
  server.on('request', () => arrived++);
  const body = gzipSync(Buffer.concat([keyList(['k']), binaryEntry(['k'], Buffer.alloc(100_000))]));
  const uploads = Array.from({ length: STREAMS_MAX + 8 }, () => upload('/artifacts/key', body));
  await eventually(() => arrived === uploads.length && waiting.mock.calls.length >= STREAMS_MAX);
  resume();
  expect([new Set(await Promise.all(uploads)), inflaters.openMax]).toEqual([new Set([202]), STREAMS_MAX]);
});
