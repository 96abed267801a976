import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { RequestListener } from 'node:http';
import { constants } from 'node:http2';
import { connect, type Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type ConnectionOptions, connect as connectTls, type TLSSocket } from 'node:tls';
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
import { STREAM_WINDOW_BYTES, UPLOADS_MAX } from '../../src/net/http/connection/http2-connection.js';
import { waitingForMemory } from '../../src/net/http/connection/memory-waits.js';
import { createListener, type ListenerOptions } from '../../src/net/http/listener.js';
import { openTls } from '../../src/net/tls/settings.js';
import { readSettings } from '../../src/settings/read.js';
import { createAuthority } from '../support/certificates.js';
import { eventually } from '../support/cluster.js';
import { servicesOf } from '../support/fake-core.js';
import { answerOf, connectHttp2, overHttp2, overHttps } from '../support/secure-request.js';

const [ca, otherCa] = await Promise.all([createAuthority(), createAuthority()]);
const [server, alice, stranger] = await Promise.all([ca.issue(), ca.issue({ commonName: 'alice' }), otherCa.issue()]);
const trusting = { ca: ca.cert };
const pair = { HYPERCACHE_API_TLS_CERT: server.certPath, HYPERCACHE_API_TLS_KEY: server.keyPath };
const withCa = { HYPERCACHE_API_TLS_CLIENT_CA: ca.certPath };
const optional = { ...withCa, SHOAL_API_TLS_CLIENT_OPTIONAL: 'true' };

const cleanups: (() => unknown)[] = [];
afterEach(() => Promise.all(cleanups.splice(0).map((cleanup) => cleanup())));
afterAll(() => {
  ca.remove();
  otherCa.remove();
});

let files = 0;
function saved(content: string | Buffer) {
  const path = join(ca.directory, `file-${files++}`);
  writeFileSync(path, content);
  return path;
}

function callerOf(socket: Socket) {
  const secure = socket as TLSSocket;
  return secure.authorized ? secure.getPeerCertificate().subject?.CN : 'nobody';
}

const LANE_ROUTE = {
  scope: 'none',
  body: 'none',
  handle: ({ socket }) => ({ status: 200, headers: [], body: `lane ${callerOf(socket)}` }),
};

async function start(env: Record<string, string> = {}, options: Partial<ListenerOptions> = {}) {
  const log = { debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const tls = openTls(readSettings({}, { ...pair, ...env }), log);
  const listener = createListener({
    handler: (request, response) => response.end(`${request.httpVersion} ${callerOf(request.socket)}`),
    lane: {
      match: (_method, path) => (path === '/lane' ? LANE_ROUTE : undefined),
      services: servicesOf(undefined, log),
    },
    log,
    // A test with several connections then has them of both kinds.
    tls: { ...tls.client, unpacedMax: 1 },
    ...options,
    timeouts: { sweepMs: 20, ...options.timeouts },
  });
  const { port } = await listener.listen('127.0.0.1', 0);
  cleanups.push(tls.close, () => listener.close(0));
  const http2 = (client: ConnectionOptions = {}) => {
    const session = connectHttp2(port, { ...trusting, ...client });
    cleanups.push(() => session.destroy());
    return session;
  };
  const everyWayIn = (client: ConnectionOptions) => {
    const answers = ['/lane', '/'].map((path) => overHttps(port, { ...trusting, ...client }, path));
    answers.push(overHttp2(http2(client), '/'));
    return Promise.all(answers.map((answer) => answer.then(({ body }) => String(body)).catch(() => 'refused')));
  };
  return { port, log, listener, http2, everyWayIn };
}

const seenAs = (name: string) => [`lane ${name}`, `1.1 ${name}`, `2.0 ${name}`];
const REFUSED = ['refused', 'refused', 'refused'];
const closed = (emitter: NodeJS.EventEmitter) =>
  new Promise((resolve) => emitter.on('error', () => {}).on('close', resolve));

describe('the files', () => {
  const encrypted = (type: 'pkcs8' | 'sec1') =>
    saved(createPrivateKey(server.key).export({ type, format: 'pem', cipher: 'aes-128-cbc', passphrase: 'hush' }));

  test.each<[Record<string, string>, string]>([
    [{ HYPERCACHE_API_TLS_KEY: '' }, 'HYPERCACHE_API_TLS_CERT: needs SHOAL_API_TLS_KEY too'],
    [{ SHOAL_MGMT_TLS_KEY: server.keyPath }, 'needs SHOAL_MGMT_TLS_CERT'],
    [{ SHOAL_PEER_TLS_CERT: server.certPath, SHOAL_PEER_TLS_KEY: server.keyPath }, 'needs SHOAL_PEER_TLS_CA'],
    [{ SHOAL_API_TLS_CLIENT_OPTIONAL: 'true' }, 'needs SHOAL_API_TLS_CLIENT_CA'],
    [{ SHOAL_API_TLS_KEY: alice.keyPath }, 'does not match'],
    [{ SHOAL_API_TLS_KEY: join(ca.directory, 'absent') }, 'no such file'],
    [{ SHOAL_API_TLS_KEY: ca.directory }, 'it is a directory'],
    [{ SHOAL_API_TLS_KEY: encrypted('pkcs8') }, 'is encrypted'],
    [{ SHOAL_API_TLS_KEY: encrypted('sec1') }, 'is encrypted'],
    [{ SHOAL_API_TLS_KEY: server.certPath }, 'no whole PEM private key'],
    [{ SHOAL_API_TLS_KEY: server.key }, 'SHOAL_API_TLS_KEY: expected the path of a readable file, not its content'],
    [{ SHOAL_API_TLS_KEY: 'MIIE'.repeat(2000) }, 'SHOAL_API_TLS_KEY: expected the path of a readable file'],
    [{ SHOAL_API_TLS_CERT: server.keyPath }, 'no PEM certificate'],
    [{ SHOAL_API_TLS_CLIENT_CA: saved(ca.cert + otherCa.cert.slice(0, 200)) }, 'certificate 2 in it is damaged'],
  ])('fault %# stops the start and is named', async (env, message) => {
    await expect(start(env)).rejects.toThrow(message);
  });

  test.each(['utf8', 'utf16le'] as const)('may be one %s file with a byte-order mark and CRLF', async (encoding) => {
    const path = saved(Buffer.from(`\uFEFF${server.key}${server.cert}`.replaceAll('\n', '\r\n'), encoding));
    const { everyWayIn } = await start({ SHOAL_API_TLS_CERT: path, SHOAL_API_TLS_KEY: path });
    expect(await everyWayIn({})).toEqual(seenAs('nobody'));
  });

  test('a changed client CA takes effect, and an expired certificate does not', async () => {
    const [caPath, path] = [saved(ca.cert), saved(server.key + server.cert)];
    const env = { SHOAL_API_TLS_CLIENT_CA: caPath, SHOAL_API_TLS_CERT: path, SHOAL_API_TLS_KEY: path };
    const { everyWayIn, log } = await start(env);
    writeFileSync(caPath, otherCa.cert);
    await eventually(() => log.info.mock.calls.length > 0);
    expect(await everyWayIn(alice)).toEqual(REFUSED);
    const expired = await ca.issue({ notAfter: new Date(Date.now() - 60_000) });
    writeFileSync(path, expired.key + expired.cert);
    await eventually(() => expect(JSON.stringify(log.error.mock.calls)).toContain('it expired'));
    expect(await everyWayIn(stranger)).toEqual(seenAs('shoal'));
  });
});

describe('the handshake', () => {
  test.each(['TLSv1.2', 'TLSv1.3'] as const)('%s: a client CA makes a certificate required', async (maxVersion) => {
    const { everyWayIn, log } = await start(withCa);
    expect(await everyWayIn({ ...alice, maxVersion })).toEqual(seenAs('alice'));
    expect(await everyWayIn({ maxVersion })).toEqual(REFUSED);
    expect(await everyWayIn({ ...stranger, maxVersion })).toEqual(REFUSED);
    await eventually(() => expect(log.warn).toHaveBeenCalledTimes(2));
  });

  test('an optional certificate counts only if the CA signed it', async () => {
    const { everyWayIn } = await start(optional);
    expect(await everyWayIn(alice)).toEqual(seenAs('alice'));
    expect(await everyWayIn({})).toEqual(seenAs('nobody'));
    expect(await everyWayIn(stranger)).toEqual(seenAs('nobody'));
  });

  test.each([
    ['nobody', {}],
    ['nobody', stranger],
    ['alice', alice],
  ])('a resumed session is still %s', async (name, client) => {
    const { port, everyWayIn } = await start(optional);
    const first = connectTls({ host: '127.0.0.1', port, ...trusting, ...client }).resume();
    const [session] = await once(first, 'session');
    first.destroy();
    expect(await everyWayIn({ session })).toEqual(seenAs(name));
  });

  test('TLS 1.1 is refused', async () => {
    const { port } = await start();
    const old = { minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT@SECLEVEL=0' } as const;
    await expect(overHttps(port, { ...trusting, ...old }, '/')).rejects.toThrow('alert protocol version');
  });

  test('has a time limit that ends with it', async () => {
    const { port, http2 } = await start({}, { timeouts: { handshakeMs: 500 } });
    const session = http2();
    await overHttp2(session, '/');
    await closed(connect(port, '127.0.0.1').resume());
    expect((await overHttp2(session, '/')).status).toBe(200);
  });
});

describe('HTTP/2', () => {
  const UPLOAD = { ':method': 'PUT', ':path': '/' };
  const echo: RequestListener = (request, response) => {
    request.toArray().then(
      (chunks) => response.end(Buffer.concat(chunks)),
      () => response.destroy(),
    );
  };

  test('closing lets a stream finish, and then ends the session', async () => {
    const handler = vi.fn(echo);
    const { http2, listener } = await start({}, { handler });
    const session = http2();
    const stream = session.request(UPLOAD);
    stream.write('first ');
    await eventually(() => handler.mock.calls.length > 0);
    const closing = listener.close(600_000);
    await once(session, 'goaway');
    expect(String((await answerOf(stream.end('second'))).body)).toBe('first second');
    await closing;
  });

  test('a stalled body gets 408 and never ends, and the idle session is then closed', async () => {
    const handler = vi.fn(echo);
    const { http2 } = await start({}, { handler, timeouts: { bodyStallMs: 100, idleMs: 1000 } });
    const session = http2();
    const stream = session.request(UPLOAD);
    stream.write('a');
    expect((await answerOf(stream)).status).toBe(408);
    await closed(session);
    expect(handler.mock.calls[0][0]).toMatchObject({ complete: false, destroyed: true });
  });

  test('a client that reads nothing is cut off', async () => {
    const handler = vi.fn<RequestListener>((_request, response) => response.end(Buffer.alloc(8 << 20)));
    const { http2 } = await start({}, { handler, timeouts: { idleMs: 500 } });
    http2()
      .request({ ':path': '/' })
      .on('error', () => {});
    await eventually(() => handler.mock.calls[0][1].destroyed, 20_000);
  });

  test('a response that is given up is an error to the client', async () => {
    const { http2 } = await start(
      {},
      { handler: (_request, response) => response.write('a', () => response.destroy()) },
    );
    const stream = http2().request({ ':path': '/' }).resume();
    await closed(stream);
    expect(stream.rstCode).toBe(constants.NGHTTP2_INTERNAL_ERROR);
  });

  test('a body that is not read is held back', async () => {
    const handler = vi.fn<RequestListener>();
    const { http2 } = await start({}, { handler });
    const session = http2();
    session
      .request(UPLOAD)
      .on('error', () => {})
      .end(Buffer.alloc(16 << 20));
    await eventually(() => handler.mock.calls.length > 0);
    for (let trip = 0; trip < 50; trip++) await new Promise((resolve) => session.ping(resolve));
    expect(handler.mock.calls[0][0].socket.bytesRead).toBeLessThan(512 * 1024);
  });

  test('the window is wide for an upload, and narrow for a crowd of them that has to wait', async () => {
    const { http2 } = await start({}, { handler: echo, isBusy: () => true });
    const session = http2();
    const windowIs = (bytes: number) => eventually(() => session.remoteSettings?.initialWindowSize === bytes);
    const upload = () => session.request(UPLOAD).on('error', () => {});
    await windowIs(STREAM_WINDOW_BYTES.narrow);
    const first = upload();
    first.write(Buffer.alloc(100_000));
    await windowIs(STREAM_WINDOW_BYTES.wide);
    const streams = [first, ...Array.from({ length: 30 }, upload)];
    await windowIs(STREAM_WINDOW_BYTES.narrow);
    const answers = await Promise.all(streams.map((stream) => answerOf(stream.end(Buffer.alloc(50_000)))));
    expect(answers.map(({ body }) => body.length)).toEqual([150_000, ...Array(30).fill(50_000)]);
  });

  test('streams that wait for memory let no more start, and those that wait for anything else do', async () => {
    let waitsForMemory = true;
    const handler = vi.fn<RequestListener>((request) => waitsForMemory && waitingForMemory.add(request));
    const { http2 } = await start({}, { handler, isBusy: () => true, timeouts: { sweepMs: 1 } });
    const sessions = [http2(), http2()];
    for (const session of sessions) await once(session, 'remoteSettings');
    for (let at = 0; at < 200; at++) sessions[at % 2].request({ ':path': '/' }).on('error', () => {});
    await eventually(() => handler.mock.calls.length >= 128);
    await sleep(200);
    expect(handler.mock.calls.length).toBeLessThan(140);
    waitsForMemory = false;
    for (const [request] of handler.mock.calls) waitingForMemory.delete(request);
    await eventually(() => handler.mock.calls.length === 200);
  });

  test('a connection too many is told the limit, and closed', async () => {
    const { http2 } = await start({}, { connectionsMax: 1 });
    expect((await overHttp2(http2(), '/')).status).toBe(200);
    const session = http2();
    const ended = closed(session);
    const { status, body } = await overHttp2(session, '/');
    expect([status, JSON.parse(String(body)).error]).toEqual([503, 'this node is at its limit of 1 connections']);
    await ended;
  });

  test('uploads past the limit are told so, until a place is free', async () => {
    const handler = vi.fn(echo);
    const { http2 } = await start({}, { handler });
    const sessions = Array.from({ length: 16 }, () => http2());
    const streams = Array.from({ length: UPLOADS_MAX }, (_, index) =>
      sessions[index % 16].request(UPLOAD).on('error', () => {}),
    );
    await eventually(() => handler.mock.calls.length === UPLOADS_MAX);
    const upload = () => overHttp2(sessions[0], '/', { method: 'PUT', body: 'x' });
    expect(String((await upload()).body)).toContain(`limit of ${UPLOADS_MAX}`);
    await answerOf(streams[0].end());
    expect((await upload()).status).toBe(200);
  });
});
