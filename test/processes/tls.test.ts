import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { ClientHttp2Session } from 'node:http2';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createAuthority } from '../support/certificates.js';
import { type Cluster, eventually, TestNode } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { reservePorts } from '../support/ports.js';
import { runShoal } from '../support/processes.js';
import { answerOf, connectHttp2, overHttp2, overHttps, type SecureRequest } from '../support/secure-request.js';
import { TurboWorkspace } from '../support/turbo.js';

const [ca, otherCa] = await Promise.all([createAuthority(), createAuthority()]);
const [server, peer] = await Promise.all([ca.issue({ usages: ['serverAuth'] }), ca.issue({ names: ['peer.test'] })]);
const trusting = { ca: ca.cert };
const authorization = 'Bearer token';
const MIB = 2 ** 20;

let cluster: Cluster;
let sessions: ClientHttp2Session[] = [];
beforeAll(async () => {
  cluster = await startEmbedded({
    env: {
      SHOAL_AUTH_TOKEN: 'token',
      SHOAL_MAX_ARTIFACT_SIZE: '32MiB',
      HYPERCACHE_API_TLS_CERT: server.certPath,
      HYPERCACHE_API_TLS_KEY: server.keyPath,
      SHOAL_PEER_TLS_CERT: peer.certPath,
      SHOAL_PEER_TLS_KEY: peer.keyPath,
      SHOAL_PEER_TLS_CA: ca.certPath,
    },
  });
  sessions = cluster.nodes.map((node) => connectHttp2(node.ports.api, trusting));
});
afterAll(async () => {
  for (const session of sessions) session.destroy();
  await cluster?.stop();
  ca.remove();
  otherCa.remove();
});

function sender(protocol: string) {
  return (index: number, method: string, path: string, body?: string | Buffer, headers?: SecureRequest['headers']) => {
    const options = { method, body, headers: { authorization, ...headers } };
    if (protocol === 'HTTP/2') return overHttp2(sessions[index], path, options);
    return overHttps(cluster.nodes[index].ports.api, trusting, path, options);
  };
}

describe.each(['HTTP/1.1', 'HTTP/2'])('%s over TLS', (protocol) => {
  const send = sender(protocol);
  const name = protocol.replace(/\W/g, '');

  test('serves values and batches', async () => {
    const path = `/v1/cache/${name}`;
    for (const value of [Buffer.from('small'), randomBytes(3 * MIB)]) {
      expect((await send(0, 'PUT', path, value, { expect: '100-continue' })).status).toBe(200);
      expect((await send(1, 'GET', path)).body.equals(value)).toBe(true);
      expect((await send(2, 'HEAD', path)).status).toBe(200);
    }
    const reads = await Promise.all(Array.from({ length: 8 }, () => send(1, 'GET', path)));
    expect(reads.map(({ body }) => body.length)).toEqual(Array(8).fill(3 * MIB));
    await send(0, 'POST', '/v1/cache/batch/put', JSON.stringify({ items: [{ key: name, value: 'abc' }] }));
    const batch = await send(1, 'POST', '/v1/cache/batch/get', JSON.stringify({ keys: [name] }));
    expect(String(batch.body)).toContain(btoa('abc'));
    await send(2, 'DELETE', path);
    expect((await send(0, 'GET', path)).status).toBe(404);
    expect((await send(0, 'HEAD', path)).status).toBe(404);
  });

  test.each([0, 100, 20 * MIB])('serves an artifact of %i bytes', async (size) => {
    const [path, body] = [`/v8/artifacts/${name}${size}?slug=a`, randomBytes(size)];
    const stored = await send(0, 'PUT', path, body, { 'content-length': size, 'x-artifact-tag': 'tag' });
    expect(JSON.parse(String(stored.body)).urls).toEqual([`https://127.0.0.1:${cluster.nodes[0].ports.api}${path}`]);
    expect((await send(1, 'GET', path)).body.equals(body)).toBe(true);
    expect((await send(2, 'HEAD', path)).headers).toMatchObject({
      'content-length': `${size}`,
      'x-artifact-tag': 'tag',
    });
  });

  test('answers a refused body', async () => {
    const body = Buffer.alloc(33 * MIB);
    expect((await send(0, 'PUT', '/v1/cache/big', body)).status).toBe(413);
    expect((await send(0, 'PUT', '/v8/artifacts/big?slug=a', body)).status).toBe(413);
    expect((await send(0, 'PUT', '/v8/artifacts/big?slug=a', body, { authorization: 'Bearer no' })).status).toBe(401);
    expect((await send(0, 'PUT', '/nowhere', 'x')).status).toBe(404);
  });
});

test.each(['/v1/cache/cut', '/v8/artifacts/cut?slug=a'])('half an HTTP/2 upload to %s is not stored', async (path) => {
  const send = sender('HTTP/2');
  for (const cut of ['reset', 'reset with an error', 'hang up']) {
    const session = connectHttp2(cluster.nodes[0].ports.api, trusting);
    const stream = session.request({ ':method': 'PUT', ':path': path, authorization }).on('error', () => {});
    await new Promise((resolve) => stream.write(Buffer.alloc(MIB), resolve));
    if (cut === 'hang up') session.destroy();
    else stream.destroy(cut === 'reset' ? undefined : new Error('gave up'));
    await send(0, 'PUT', '/v1/cache/later', 'x');
    expect((await send(0, 'GET', path)).status, cut).toBe(404);
    session.destroy();
  }
});

test('a refused HTTP/2 body that never ends costs only its own stream', async () => {
  const stream = sessions[0].request({ ':method': 'PUT', ':path': '/v1/cache/a' });
  stream.write('a');
  expect((await answerOf(stream)).status).toBe(401);
  await eventually(() => stream.closed);
  expect((await overHttp2(sessions[0], '/healthz')).status).toBe(200);
});

test('a waiter that cancels its HTTP/2 stream is not given the lease', async () => {
  const send = sender('HTTP/2');
  const misses = async () => {
    const { json } = await cluster.nodes[0].management('/cluster/stats', { headers: { authorization } });
    return json.nodes[0].lookups.value.misses;
  };
  const { lease } = JSON.parse(String((await send(0, 'POST', '/v1/lease/left?ttl=60s')).body));
  const before = await misses();
  const path = '/v1/lease/left?wait=60s&ttl=60s';
  const waiter = sessions[0].request({ ':method': 'POST', ':path': path, authorization }, { endStream: true });
  await eventually(async () => (await misses()) > before);
  await once(waiter.destroy(), 'close');
  await send(0, 'DELETE', '/v1/cache/left', undefined, { 'x-cache-lease': lease });
  expect((await send(0, 'POST', '/v1/lease/left?wait=10s')).status).toBe(201);
});

test('clients that leave early are no cause for an error in the log', async () => {
  const send = sender('HTTP/2');
  await send(0, 'PUT', '/v8/artifacts/left?slug=a', Buffer.alloc(4 * MIB));
  await send(0, 'PUT', '/v1/cache/left', Buffer.alloc(MIB));
  for (const path of ['/v8/artifacts/left?slug=a', '/v1/cache/left', '/v1/cache/absent']) {
    for (const event of ['ready', 'response']) {
      const stream = sessions[0].request({ ':path': path, authorization }).on('error', () => {});
      await (event === 'ready' ? new Promise(setImmediate) : once(stream, event));
      stream.destroy(new Error('gave up'));
    }
  }
  expect((await send(0, 'GET', '/v8/artifacts/left?slug=a')).body.length).toBe(4 * MIB);
  for (const node of cluster.nodes) expect(node.output).not.toMatch(/"level":("error"|50)|Warning/);
});

test('turbo builds from the cache over TLS', async () => {
  const workspace = await TurboWorkspace.create({ major: 2, token: 'token', bytes: MIB });
  const build = (node: TestNode) =>
    workspace.build(`https://127.0.0.1:${node.ports.api}`, [], { SSL_CERT_FILE: ca.certPath });
  try {
    expect(await build(cluster.nodes[0])).toHaveLength(3);
    await workspace.forgetLocalState();
    expect(await build(cluster.nodes[1])).toEqual([]);
  } finally {
    await workspace.remove();
  }
});

test('a node with the secret but a certificate of another CA, or none, is no peer', async () => {
  const stranger = await otherCa.issue();
  const cases = [
    [
      { SHOAL_PEER_TLS_CERT: stranger.certPath, SHOAL_PEER_TLS_KEY: stranger.keyPath },
      'UNABLE_TO_VERIFY_LEAF_SIGNATURE',
    ],
    [{ SHOAL_PEER_TLS_CERT: '', SHOAL_PEER_TLS_KEY: '', SHOAL_PEER_TLS_CA: '' }, 'ERR_SSL_HTTP_REQUEST'],
  ] as const;
  for (const [env, cause] of cases) {
    const node = await cluster.add({ env, ready: false });
    await eventually(() => expect(cluster.nodes[0].output).toContain(cause), 15_000);
    expect((await node.management('/ready')).status).toBe(503);
    await node.kill();
  }
  expect((await cluster.nodes[0].management('/cluster/members')).json.members).toHaveLength(3);
});

test('the management listener takes TLS and reloads its certificate, and shoal health follows', async () => {
  const path = join(ca.directory, 'management.pem');
  writeFileSync(path, server.cert + server.key);
  const node = new TestNode('alone', await reservePorts());
  node.start({ SHOAL_MGMT_TLS_CERT: path, SHOAL_MGMT_TLS_KEY: path });
  async function shownName() {
    const socket = connect({ host: '127.0.0.1', port: node.ports.mgmt, ...trusting });
    await once(socket, 'secureConnect');
    const { subject } = socket.getPeerCertificate();
    socket.destroy();
    return subject.CN;
  }
  try {
    await eventually(shownName);
    expect((await runShoal(['health'], node.env).exited).code).toBe(0);
    const renewed = await ca.issue({ commonName: 'renewed' });
    writeFileSync(path, renewed.cert + server.key);
    await eventually(() => expect(node.output).toMatch(/does not match.*keeping the old certificates/));
    expect(await shownName()).toBe('shoal');
    writeFileSync(path, renewed.cert + renewed.key);
    await eventually(async () => (await shownName()) === 'renewed');
    node.process.signal('SIGHUP');
    await eventually(() => expect(node.output.match(/reloaded the certificates/g)).toHaveLength(2));
    expect((await node.terminate()).code).toBe(0);
    expect((await runShoal(['health'], node.env).exited).code).toBe(1);
  } finally {
    await node.kill();
    node.ports.release();
  }
});

test('HTTP, Redis and near clients share the limit of TLS connections', async () => {
  const env = {
    SHOAL_API_TLS_CERT: server.certPath,
    SHOAL_API_TLS_KEY: server.keyPath,
    SHOAL_MAX_TLS_CONNECTIONS: '3',
  };
  const alone = await startEmbedded({ size: 1, resp: true, env });
  onTestFinished(() => alone.stop());
  const { api, resp } = alone.nodes[0].ports;
  async function firstReply(port: number, text: string): Promise<string> {
    const socket = connect({ host: '127.0.0.1', port, ...trusting }).on('error', () => {});
    onTestFinished(() => void socket.destroy());
    socket.write(text);
    return String((await once(socket, 'data'))[0]);
  }
  const get = (path: string, ...fields: string[]) =>
    [`GET ${path} HTTP/1.1`, 'Host: localhost', ...fields, '\r\n'].join('\r\n');
  const upgrade = ['Connection: Upgrade', 'Upgrade: websocket', `Sec-WebSocket-Key: ${btoa('sixteen  letters')}`];
  const near = get('/v1/near', ...upgrade, 'Sec-WebSocket-Version: 13', 'Sec-WebSocket-Protocol: shoal.near.1');
  expect(await firstReply(api, near)).toMatch(/^HTTP\/1.1 101/);
  expect(await firstReply(api, get('/healthz'))).toMatch(/^HTTP\/1.1 200/);
  expect(await firstReply(resp, 'PING\r\n')).toBe('+PONG\r\n');
  expect(await firstReply(api, get('/healthz'))).toContain('limit of 3 connections');
  expect(await firstReply(resp, 'PING\r\n')).toContain('max number of clients');
});
