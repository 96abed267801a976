import { once } from 'node:events';
import type { RequestListener } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { ANONYMOUS } from '../../src/auth/identity.js';
import { createListener, type Listener } from '../../src/net/http/listener.js';
import type { Handler } from '../../src/net/http/route.js';
import type { Timeouts } from '../../src/net/timeouts.js';
import { servicesOf } from '../support/fake-core.js';
import { connectRaw, statusesIn } from '../support/raw-http.js';

vi.setConfig({ testTimeout: 30_000 });
const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 15_000, interval: 10 });
const listeners: Listener[] = [];
afterEach(() => Promise.all(listeners.splice(0).map((listener) => listener.close(0))));

const QUICK = { headersMs: 300, bodyStallMs: 300, lanePatienceMs: 60, sweepMs: 20 };
const LARGE = Buffer.alloc(16 << 20, 'x');
const get = (path: string, extra = '') => `GET ${path} HTTP/1.1\r\nHost: x\r\n${extra}\r\n`;
const put = (path: string, bytes: number) => `PUT ${path} HTTP/1.1\r\nHost: x\r\nContent-Length: ${bytes}\r\n\r\n`;
const echoes = (transcript: string) => [...transcript.matchAll(/<(.*?)>/g)].map((match) => match[1]);

/** Echoes the path and the body's size. Paths under /koa are kept from the lane, and /held ones wait for `release`. */
async function start(withLane: boolean, timeouts: Partial<Timeouts> = {}, connectionsMax?: number) {
  const started: string[] = [];
  let release = () => {};
  const held = new Promise<void>((resolve) => {
    release = resolve;
  });
  async function answer(path: string, bytes: number) {
    started.push(path);
    if (path.includes('/held')) await held;
    if (path.includes('/megabyte')) return LARGE.subarray(0, 1 << 20);
    return path.includes('/large') ? LARGE : `<${path} ${bytes}>`;
  }
  const operation = vi.fn<Handler>(async ({ path, body }) => {
    if (path === '/reject') throw new Error('broken');
    const headers = path === '/inject' ? ['X-Key', 'a\r\nX-Injected: 1'] : [];
    return { status: 200, headers, body: await answer(path, body.length) };
  });
  const handler: RequestListener = async (request, response) => {
    if (request.url === '/koa/late-reader') await held;
    const chunks = await request.toArray().catch(() => undefined);
    if (chunks) response.end(await answer(request.url as string, Buffer.concat(chunks).length));
  };
  const log = { debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const route = { scope: 'any', body: 'value', handle: operation };
  const match = (_: string, path: string) => (path.startsWith('/koa') ? undefined : route);
  const lane = withLane ? { match, services: servicesOf({ identify: () => ANONYMOUS }, log) } : undefined;
  const listener = createListener({ handler, lane, log, timeouts, connectionsMax });
  listeners.push(listener);
  const { port } = await listener.listen('127.0.0.1', 0);
  return { listener, port, started, release, operation, log, client: await connectRaw(port) };
}

describe.each([
  ['with the lane', true],
  ['without the lane', false],
])('a listener %s', (_, withLane) => {
  test('tells a connection too many what the limit is, and takes another when there is room', async () => {
    const { client, port } = await start(withLane, {}, 1);
    const ask = async () => {
      const response = await fetch(`http://127.0.0.1:${port}/a`);
      return `${response.status} ${await response.text()}`;
    };
    expect(await ask()).toBe('503 {"error":"this node is at its limit of 1 connections","code":"UNAVAILABLE"}');
    client.socket.destroy();
    await eventually(async () => expect(await ask()).toBe('200 </a 0>'));
  });

  test("serves a request that offers HTTP/2 without TLS, as Java's client does, and the next", async () => {
    const { client, started } = await start(withLane);
    client.socket.write(
      put('/a', 2).replace('Host', 'Connection: Upgrade\r\nUpgrade: h2c\r\nExpect: 100-continue\r\nHost'),
    );
    await once(client.socket, 'data');
    client.socket.write('hi');
    await eventually(() => expect(started).toContain('/a'));
    client.socket.end(get('/b'));
    expect(echoes(await client.closed)).toEqual(['/a 2', '/b 0']);
  });

  test('answers pipelined requests in order, to a half-closed client, up to a malformed one', async () => {
    const { client, release, started, operation } = await start(withLane);
    client.socket.end(`${get('/held')}${get('/a')}${put('/b', 2)}hi${get('/koa')}${get('/c')}nonsense\r\n\r\n`);
    await eventually(() => expect(started).toContain('/held'));
    await sleep(50);
    expect(started).not.toContain('/b');
    release();
    const transcript = await client.closed;
    expect(echoes(transcript)).toEqual(['/held 0', '/a 0', '/b 2', '/koa 0', '/c 0']);
    expect(statusesIn(transcript)).toEqual([200, 200, 200, 200, 200, 400]);
    expect(operation).toHaveBeenCalledTimes(withLane ? 4 : 0);
  });

  test('runs nothing after a request that asks to close', async () => {
    const { client, started } = await start(withLane);
    client.send(get('/a', 'Connection: close\r\n') + get('/b'));
    expect(statusesIn(await client.closed)).toEqual([200]);
    expect(started).toEqual(['/a']);
  });

  test('admits the longest key with a large token, and offers a long keep-alive', async () => {
    const { client } = await start(withLane);
    client.send(get(`/${encodeURIComponent('🐟'.repeat(1024))}`, `Authorization: Bearer ${'a'.repeat(32_000)}\r\n`));
    await eventually(() => expect(statusesIn(client.received())).toEqual([200]));
    expect(client.received()).toContain('Keep-Alive: timeout=130');
  });

  test.each([
    ['bare line feeds', 400, 'GET /a HTTP/1.1\nHost x\n\n'],
    ['no Host', 400, 'GET /a HTTP/1.1\r\n\r\n'],
    ['a target that is no URL', 400, get('http://user:secret@x:port/a')],
    ['a packed transfer', 400, 'PUT /a HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n'],
    ['a bad chunk', 400, 'PUT /a HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n'],
    ['CONNECT', 400, 'CONNECT x:1 HTTP/1.1\r\nHost: x\r\n\r\n'],
    ['an unknown expectation', 417, get('/a', 'Expect: miracles\r\n')],
    ['a huge head', 431, get('/a', `X: ${'a'.repeat(500_000)}\r\n`)],
    ['silence', 408, ''],
    ['half a head', 408, 'GET /a HTTP/1.1\r\nHo'],
    ['half a second head', 408, `${get('/a')}GET /a HT`],
    ['half a head after a hand-over', 408, `${get('/koa')}GET /a HT`],
    ['half a body', 408, `${put('/a', 10)}12345`],
  ])('answers %s with %i in JSON', async (_name, status, bytes) => {
    const { client } = await start(withLane, QUICK);
    client.send(bytes);
    const transcript = await client.closed;
    expect(statusesIn(transcript).at(-1)).toBe(status);
    const body = JSON.parse(transcript.slice(transcript.lastIndexOf('\r\n\r\n')));
    expect(body).toEqual({ error: expect.any(String), code: 'BAD_REQUEST' });
  });

  test.each(['GET /a HTTP/1.1\r\nX: ', put('/a', 60_000)])('times out a trickle after %j', async (opening) => {
    const { client } = await start(withLane, QUICK);
    client.send(opening);
    const trickle = setInterval(() => client.send('a'), 20);
    const transcript = await client.closed;
    clearInterval(trickle);
    expect(statusesIn(transcript)).toEqual([408]);
  });

  test('lets an upload take long while it makes progress', async () => {
    const { client } = await start(withLane, QUICK);
    client.send(put('/a', 40_000));
    for (let piece = 0; piece < 20; piece++) await sleep(40, client.send('a'.repeat(2000)));
    await eventually(() => expect(echoes(client.received())).toEqual(['/a 40000']));
  });

  test('holds an upload back while the handler is not reading, without timing it out', async () => {
    const { client, release } = await start(withLane, QUICK);
    client.send(put('/koa/late-reader', LARGE.length));
    client.socket.write(LARGE);
    await sleep(500);
    expect(client.socket.writableLength).toBeGreaterThan(0);
    release();
    await eventually(() => expect(echoes(client.received())).toEqual([`/koa/late-reader ${LARGE.length}`]));
  });

  test('closes an idle connection, but not one whose handler is slow', async () => {
    const { client, release } = await start(withLane, { idleMs: 100, sweepMs: 20 });
    client.send(get('/held'));
    await sleep(300);
    release();
    expect(statusesIn(await client.closed)).toEqual([200]);
  });

  test('stops reading a pipeline that it cannot keep up with, and loses none of it', async () => {
    const { client, release } = await start(withLane);
    const paths = Array.from({ length: 2000 }, (_, index) => (index === 1500 ? '/koa' : `/held/${index}`));
    client.socket.end(paths.map((path) => get(path, `X: ${'a'.repeat(8000)}\r\n`)).join(''));
    await sleep(400);
    expect(client.socket.writableLength).toBeGreaterThan(0);
    release();
    expect(echoes(await client.closed)).toEqual(paths.map((path) => `${path} 0`));
  });

  test('stops serving a client that does not read, and drops it in the end', async () => {
    const { client, started, listener } = await start(withLane, { idleMs: 200, sweepMs: 20 });
    client.socket.pause();
    client.send(get('/megabyte').repeat(200));
    await eventually(() => expect(started.length).toBeGreaterThan(0));
    await listener.close(60_000);
    expect(started.length).toBeLessThan(60);
  });

  test('on close, ends idle connections, refuses new ones and finishes requests in flight', async () => {
    const { client: idle, listener, port, started, release } = await start(withLane);
    // It connects and sends first, so the listener has read it by the time that it has read the others.
    const uploader = await connectRaw(port);
    uploader.send(`${put('/upload', 2)}h`);
    const [busy, reader] = await Promise.all([port, port].map(connectRaw));
    idle.send(get('/a'));
    busy.send(get('/held'));
    reader.socket.pause();
    reader.send(get('/large'));
    await eventually(() => expect(started).toHaveLength(3));
    const closed = listener.close(60_000);
    await idle.closed;
    await expect(connectRaw(port)).rejects.toThrow('ECONNREFUSED');
    release();
    reader.socket.resume();
    uploader.send('i');
    expect(await busy.closed).toMatch(/Connection: close.*<\/held 0>/s);
    expect(echoes(await uploader.closed)).toEqual(['/upload 2']);
    expect((await reader.closed).length).toBeGreaterThan(LARGE.length);
    await closed;
  });

  test('on close, cuts what outlasts the grace time', async () => {
    const { client, listener, started } = await start(withLane);
    client.send(get('/held'));
    await eventually(() => expect(started).toHaveLength(1));
    await listener.close(50);
    expect(await client.closed).toBe('');
  });
});

test.each([true, false])('an upgraded connection is given away, and still counts (lane: %s)', async (withLane) => {
  const { client, listener, port } = await start(withLane, QUICK, 1);
  listener.onUpgrade((_request, socket, head) => {
    socket.write(head);
    socket.pipe(socket);
  });
  client.send(`${get('/a', 'Connection: upgrade\r\nUpgrade: echo\r\n')}one`);
  await once(client.socket, 'data');
  expect(statusesIn(await (await connectRaw(port)).closed)).toEqual([503]);
  listener.drainConnections();
  await sleep(2 * QUICK.headersMs);
  client.socket.end('two');
  expect(await client.closed).toBe('onetwo');
  await eventually(() => expect(listener.connectionCount).toBe(0));
});

test('a port in use is reported', async () => {
  const { port, log } = await start(false);
  const second = createListener({ handler: () => {}, lane: undefined, log });
  await expect(second.listen('127.0.0.1', port)).rejects.toMatchObject({ code: 'EADDRINUSE' });
  await second.close(0);
});

test.each([
  ['/reject', [500]],
  ['/inject', []],
])('a faulty handler (%s) is logged and costs no other connection', async (path, statuses) => {
  const { client, log, port } = await start(true);
  client.socket.end(get(path));
  expect(statusesIn(await client.closed)).toEqual(statuses);
  expect(log.error).toHaveBeenCalledOnce();
  expect(await (await fetch(`http://127.0.0.1:${port}/a`)).text()).toBe('</a 0>');
});
