// What the route table gives the build tools: labels, the lane and admission.
import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { ANONYMOUS } from '../../src/auth/identity.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { Admission } from '../../src/net/admission.js';
import { createApp, observedBy, wrapApp } from '../../src/net/http/app.js';
import { createMatcher } from '../../src/net/http/lane/matcher.js';
import { RequestObserver } from '../../src/net/observer.js';
import { adaptersWith } from '../support/adapters.js';
import { ArtifactNodes, bytesOf } from '../support/artifact-nodes.js';
import { request } from '../support/request.js';

const PROJECT = '?account_handle=a&project_handle=p';
const log = { debug() {}, info() {}, warn() {}, error: console.error };
const admission = new Admission(systemRuntime, { transitBytes: 2 ** 20, waitMsMax: 500 });
const observer = new RequestObserver(log, 0);
const small = bytesOf('small', 30_000);
let server: Server;

const send = (path, options = {}) =>
  request(`http://127.0.0.1:${(server.address() as AddressInfo).port}`, path, options);

beforeAll(async () => {
  const cluster = new ArtifactNodes({ size: 1 });
  cluster.owners = [0];
  const auth = { identify: () => ANONYMOUS };
  const { routers } = adaptersWith({ artifacts: cluster.nodes[0].artifacts, auth, admission, log });
  server = wrapApp(createApp(log, ...routers), observedBy(observer)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  await send('/v8/artifacts/small', { method: 'PUT', body: small });
});
afterAll(() => void server.close());

test.each([
  ['GET', '/nx/v1/cache/abc', 'artifact_read'],
  ['PUT', '/gradle/@team/abc', 'artifact_write'],
  ['POST', '//v8/artifacts', 'artifact_read'],
  ['POST', '/api/cache/cas/abc', 'artifact_write'],
  ['HEAD', '/api/cache/module/abc', 'artifact_read'],
  ['POST', '/v8/artifacts/events', 'other'],
  ['GET', '/nx/no/such/route', 'other'],
])('%s %s counts as %s', async (method, path, operation) => {
  const record = vi.spyOn(observer, 'record');
  await send(path, { method });
  await vi.waitFor(() => expect(record.mock.lastCall?.[0]).toBe(operation));
  record.mockRestore();
});

test.each([
  ['GET', '/v8/artifacts/abc', '/v8/artifacts/:hash'],
  ['HEAD', '/artifacts/key/abc', '/artifacts/key/:key'],
  ['GET', '/ccache/ab/cd', '/ccache/*key'],
  ['GET', '/api/cache/module/abc', '/api/cache/module/:id'],
  ['HEAD', '/api/cache/module/abc', undefined],
  ['GET', '/v8/artifacts/status', undefined],
  ['GET', '/ccache/@team/cd', undefined],
  ['GET', '/ccache/ab//cd', undefined],
  ['GET', '/Gradle/abc', undefined],
  ['PUT', '/gradle/abc', undefined],
])('the lane takes %s %s for %s', (method, path, route) => {
  expect(createMatcher(adaptersWith().routes)(method, path)?.path).toBe(route);
});

test('a download ignores a body, whatever its encoding', async () => {
  const headers = { 'content-encoding': 'br', 'content-length': '1' };
  expect((await send('/v8/artifacts/small', { method: 'GET', headers, body: 'x' })).status).toBe(200);
});

test.each([
  ['/v8/artifacts/abc', 503, '1'],
  ['/artifacts/key/abc', 503, '1'],
  [`/api/cache/cas/abc${PROJECT}`, 503, '1'],
  // A server error would fail the build.
  ['/gradle/abc', 404, undefined],
])('%s is a %i once it has waited too long for admission', async (path, status, retryAfter) => {
  const all = await admission.work.take(admission.work.capacity);
  const reply = await send(path).finally(() => all.release());
  expect([reply.status, reply.headers['retry-after']]).toEqual([status, retryAfter]);
});

test('a small artifact that finds no room waits for that of large replies, and gives it back', async () => {
  const { smallReplies, largeReplies, work } = admission;
  const allSmall = await smallReplies.take(smallReplies.capacity);
  const allLarge = await largeReplies.take(largeReplies.capacity);
  const reply = send('/v8/artifacts/small');
  await vi.waitFor(() => expect(largeReplies.waiting).toBe(1), { interval: 5 });
  expect(work.used).toBe(0);
  allLarge.release();
  expect((await reply).body.equals(small)).toBe(true);
  allSmall.release();
  await vi.waitFor(() => expect([smallReplies.used, largeReplies.used]).toEqual([0, 0]));
});
