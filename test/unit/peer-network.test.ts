import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { type AddressInfo, connect, createServer as createTcpServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { encodeFrame, FrameKind } from '../../src/net/peer/frames.js';
import { introduce } from '../../src/net/peer/handshake.js';
import { PeerNetwork, type PeerNetworkOptions } from '../../src/net/peer/network.js';

const PATIENT = { timeoutMs: 20_000 };
const BULK = { ...PATIENT, bulk: true };
const cleanups: (() => void)[] = [];
afterEach(() => {
  for (const cleanup of cleanups.splice(0)) cleanup();
});
vi.setConfig({ testTimeout: 30_000 });

const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 15_000, interval: 20 });
const never = () => new Promise(() => {});

async function startPeer(options: Partial<PeerNetworkOptions> = {}, listenPort = 0) {
  const server = createServer().listen(listenPort, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  const address = `127.0.0.1:${port}`;
  const log = { debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const network = new PeerNetwork({ address, clusterName: 'shoal', secret: undefined, log, ...options });
  const sockets: Socket[] = [];
  server.on('connection', (socket) => sockets.push(socket));
  server.on('upgrade', (...upgrade) => network.accept(...upgrade));
  network.handle('echo', (body) => body);
  network.handle('hang', never);
  const stop = () => {
    network.close();
    server.close();
  };
  cleanups.push(stop);
  return { network, address, port, log, sockets, stop };
}

const channelInto = ({ network }) => [...network.inbound][0].channel;

async function startTcp(onConnection: (socket: Socket) => void) {
  const server = createTcpServer((socket) => {
    socket.on('error', () => {});
    cleanups.push(() => socket.destroy());
    onConnection(socket);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  cleanups.push(() => server.close());
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

async function dialRaw(port: number) {
  const socket = connect(port, '127.0.0.1').on('error', () => {});
  cleanups.push(() => socket.destroy());
  await introduce(socket, { address: 'raw:1', clusterName: 'shoal', secret: undefined }, false);
  return socket;
}

const UPGRADED = 'HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: shoal-peer\r\nShoal-Nonce: 1\r\n\r\n';

describe.each(['another node', 'the own address'])('a call to %s', (target) => {
  async function pair(options: Partial<PeerNetworkOptions> = {}) {
    const a = await startPeer({ secret: 'hush', ...options });
    return { a, b: target === 'another node' ? await startPeer({ secret: 'hush', ...options }) : a };
  }

  test('carries plain data, with undefined as null', async () => {
    const { a, b } = await pair();
    const body = { text: 'é🐟', version: 2 ** 53 - 1, list: [true, -1.5, null], bytes: Buffer.from([0, 255]) };
    const reply = await a.network.call(b.address, 'echo', { ...body, absent: undefined }, PATIENT);
    expect(reply).toEqual({ ...body, absent: null });
    expect(await a.network.call(b.address, 'echo', undefined, PATIENT)).toBeNull();
  });

  test('copies bytes both ways and runs the handler later', async () => {
    const { a, b } = await pair();
    const [sent, held] = [new Uint8Array([1]), new Uint8Array([2])];
    const handler = vi.fn((bytes) => {
      queueMicrotask(() => held.fill(9));
      return [bytes, held];
    });
    b.network.handle('copy', handler);
    const reply = a.network.call(b.address, 'copy', sent, PATIENT);
    sent.fill(9);
    expect(handler).not.toHaveBeenCalled();
    expect(await reply).toEqual([Buffer.from([1]), Buffer.from([2])]);
  });

  test('fails alone when its handler throws or is missing, or a message is too large', async () => {
    const { a, b } = await pair({ frameBytesMax: 1000 });
    b.network.handle('throw', () => JSON.parse('{'));
    b.network.handle('reject', () => Promise.reject(new Error('no luck')));
    b.network.handle('large', () => Buffer.alloc(2000));
    const outcomes = await Promise.all(
      [['throw'], ['reject'], ['missing'], ['large'], ['echo', 'x'.repeat(2000)], ['echo', 'fine']].map(
        ([method, body]) => a.network.call(b.address, method, body, PATIENT).catch((error) => error.reason),
      ),
    );
    expect(outcomes).toEqual(['failed', 'failed', 'failed', 'failed', 'failed', 'fine']);
  });

  test('times out, is bounded in number, and fails on close', async () => {
    const { a, b } = await pair({ pendingCallsMax: 2 });
    const call = (timeoutMs: number) => a.network.call(b.address, 'hang', 0, { timeoutMs }).catch((e) => e.reason);
    const [brief, patient, surplus] = [call(100), call(20_000), call(100)];
    expect([await brief, await surplus]).toEqual(['timeout', 'overloaded']);
    a.network.close();
    expect([await patient, await call(100)]).toEqual(['unreachable', 'unreachable']);
  });
});

describe('the handshake', () => {
  test.each([
    [{ clusterName: 'blå' }, {}, 'cluster "blå"'],
    [{ secret: 'first-secret' }, { secret: 'second-secret' }, 'secrets differ'],
    [{ secret: 'first-secret' }, {}, 'the listener has none'],
    [{}, { secret: 'second-secret' }, 'the dialler has none'],
  ])('refuses %o calling %o, and each side logs it once', async (dialler, listener, cause) => {
    const [a, b] = [await startPeer({ ...dialler, redialMs: 0 }), await startPeer(listener)];
    for (let attempt = 0; attempt < 3; attempt++) {
      await expect(a.network.call(b.address, 'echo', 1, PATIENT)).rejects.toMatchObject({ reason: 'unreachable' });
    }
    expect(b.sockets).toHaveLength(3);
    for (const { log } of [a, b]) {
      expect(log.warn.mock.calls.map(([fields]) => fields.cause)).toEqual([expect.stringContaining(cause)]);
      expect(JSON.stringify(log.warn.mock.calls)).not.toContain('-secret');
    }
  });

  test('refuses another protocol version', async () => {
    const { port } = await startPeer();
    const headers = { connection: 'upgrade', upgrade: 'shoal-peer', 'shoal-protocol': '99' };
    const [response] = await once(request({ host: '127.0.0.1', port, headers }).end(), 'response');
    expect(response.statusCode).toBe(403);
    expect(JSON.parse((await response.toArray()).join('')).error).toContain('protocol "99"');
  });

  test('gives neither the secret nor a request to a listener that cannot prove it', async () => {
    let received = '';
    const address = await startTcp((socket) => {
      socket.once('data', () => socket.write(UPGRADED, () => socket.once('data', (proof) => socket.write(proof))));
      socket.on('data', (chunk) => {
        received += chunk.toString('latin1');
      });
    });
    const { network } = await startPeer({ secret: 'open-sesame' });
    await expect(network.call(address, 'echo', 'payload', PATIENT)).rejects.toThrow('secrets differ');
    expect(received).not.toMatch(/open-sesame|payload/);
  });

  test('is bounded in time on both sides', async () => {
    const { network, port } = await startPeer({ secret: 'hush', handshakeMs: 200 });
    await expect(network.call(await startTcp(() => {}), 'echo', 1, PATIENT)).rejects.toThrow('no handshake');
    const socket = connect(port, '127.0.0.1').resume();
    socket.write(
      'GET / HTTP/1.1\r\nHost: x\r\nConnection: upgrade\r\nUpgrade: shoal-peer\r\n' +
        'Shoal-Protocol: 1\r\nShoal-Cluster: shoal\r\nShoal-Auth: hmac-sha256\r\n\r\n',
    );
    await once(socket, 'close');
  });

  test('refuses connections over the limit', async () => {
    const [a, b] = [await startPeer(), await startPeer({ inboundConnectionsMax: 1 })];
    await a.network.call(b.address, 'echo', 1, PATIENT);
    await expect(a.network.call(b.address, 'echo', 1, BULK)).rejects.toThrow('too many peer connections');
  });
});

describe('connections', () => {
  test('small calls share one connection and one write, and bulk calls get another', async () => {
    const [a, b] = [await startPeer(), await startPeer()];
    await a.network.call(b.address, 'echo', 0, PATIENT);
    const chunks = vi.spyOn(channelInto(b).reader, 'push');
    const numbers = Array.from({ length: 200 }, (_, index) => index);
    expect(await Promise.all(numbers.map((n) => a.network.call(b.address, 'echo', n, PATIENT)))).toEqual(numbers);
    const reads = chunks.mock.calls.filter(([chunk]) => chunk.includes('echo')).length;
    expect([reads, b.sockets.length]).toEqual([1, 1]);

    const values = Array.from({ length: 8 }, () => randomBytes(2 << 20));
    const replies = await Promise.all(values.map((value) => a.network.call<Buffer>(b.address, 'echo', value, BULK)));
    expect(replies.every((reply, index) => reply.equals(values[index]))).toBe(true);
    expect(b.sockets).toHaveLength(2);
  });

  test('bulk handlers take turns without holding up small calls', async () => {
    const [a, b] = [await startPeer(), await startPeer({ bulkHandlersMax: 2 })];
    const waiting: (() => void)[] = [];
    b.network.handle('wait', () => new Promise<void>((resolve) => waiting.push(resolve)));
    const calls = [1, 2, 3].map(() => a.network.call(b.address, 'wait', 0, BULK));
    await eventually(() => expect(waiting).toHaveLength(2));
    await a.network.call(b.address, 'echo', 0, PATIENT);
    expect(waiting).toHaveLength(2);
    waiting[0]();
    await eventually(() => expect(waiting).toHaveLength(3));
    for (const release of waiting) release();
    await Promise.all(calls);
  });

  test("a frame over the receiver's limit fails only its call", async () => {
    const [a, b] = [await startPeer(), await startPeer({ frameBytesMax: 1000 })];
    const large = a.network.call(b.address, 'echo', Buffer.alloc(300_000), PATIENT);
    const small = a.network.call(b.address, 'echo', 1, PATIENT);
    await expect(large).rejects.toThrow("receiver's limit");
    expect(await small).toBe(1);
  });

  test('a dead peer fails calls at once, and is redialled as soon as it calls us', async () => {
    const [a, b] = [await startPeer({ redialMs: 60_000 }), await startPeer()];
    await a.network.call(b.address, 'echo', 1, PATIENT);
    const pending = a.network.call(b.address, 'hang', 1, PATIENT);
    b.stop();
    await expect(pending).rejects.toMatchObject({ reason: 'unreachable' });
    const reborn = await startPeer({}, b.port);
    await expect(a.network.call(b.address, 'echo', 1, PATIENT)).rejects.toMatchObject({ reason: 'unreachable' });
    expect(reborn.sockets).toHaveLength(0);
    await reborn.network.call(a.address, 'echo', 1, PATIENT);
    expect(await a.network.call(b.address, 'echo', 2, PATIENT)).toBe(2);
  });

  test('a malformed address is unreachable', async () => {
    const { network } = await startPeer();
    await expect(network.call('127.0.0.1:99999', 'echo', 1, PATIENT)).rejects.toThrow('not host:port');
  });

  test('a silent peer overloads, is dropped and is redialled', async () => {
    let dials = 0;
    const address = await startTcp((socket) => {
      dials++;
      socket.once('data', () => socket.pause().write(UPGRADED));
    });
    const { network } = await startPeer({ silenceMs: 300, queuedBytesMax: 1000 });
    const first = network.call(address, 'echo', Buffer.alloc(2000), PATIENT);
    await expect(network.call(address, 'echo', 1, PATIENT)).rejects.toMatchObject({ reason: 'overloaded' });
    await expect(first).rejects.toThrow('sent nothing');
    await expect(network.call(address, 'echo', 1, PATIENT)).rejects.toThrow('sent nothing');
    expect(dials).toBe(2);
  });

  test('queues are bounded in sum, and stalled peers leave room for a healthy one', async () => {
    const MIB = 2 ** 20;
    const [a, healthy] = [await startPeer({ allQueuedBytesMax: 16 * MIB }), await startPeer()];
    const stalled = [await startPeer(), await startPeer()];
    const refusals = [0, 0];
    // Nothing leaves within one turn, as with peers that do not read.
    for (const [index, { address }] of stalled.entries()) {
      for (let count = 0; count < 20; count++) {
        a.network.call(address, 'echo', Buffer.alloc(MIB), BULK).catch(() => refusals[index]++);
      }
    }
    expect(await a.network.call(healthy.address, 'echo', 1, PATIENT)).toBe(1);
    expect(refusals).toEqual([20 - 8, 20 - 4]);
  });

  test('neither a slow handler nor a local pause drops a connection', async () => {
    const [a, b] = [await startPeer({ silenceMs: 600 }), await startPeer({ silenceMs: 600 })];
    b.network.handle('slow', async () => {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 800);
      return sleep(900, 'done');
    });
    expect(await a.network.call(b.address, 'slow', 0, PATIENT)).toBe('done');
  });

  test('a connection that is no longer called is closed', async () => {
    const [a, b] = [await startPeer({ idleMs: 200 }), await startPeer()];
    await a.network.call(b.address, 'echo', 1, PATIENT);
    await eventually(() => expect(b.sockets[0].destroyed).toBe(true));
    expect(await a.network.call(b.address, 'echo', 2, PATIENT)).toBe(2);
  });

  test('a peer that does not read its replies is not served until it does', async () => {
    const b = await startPeer();
    const value = Buffer.alloc(1 << 20);
    let served = 0;
    b.network.handle('get', () => ++served && value);
    const socket = await dialRaw(b.port);
    for (let id = 0; id < 100; id++) socket.write(encodeFrame(FrameKind.request, id, ['get', 0], 100));
    await eventually(() => expect(channelInto(b).socket.isPaused()).toBe(true));
    await sleep(200);
    expect(served).toBeLessThan(50);
    socket.resume();
    await eventually(() => expect(served).toBe(100));
  });

  test('a frame of an unknown kind closes that connection only', async () => {
    const [a, b] = [await startPeer(), await startPeer()];
    const socket = await dialRaw(b.port);
    socket.resume().write(encodeFrame(77, 1, null, 100));
    await once(socket, 'close');
    expect(await a.network.call(b.address, 'echo', 1, PATIENT)).toBe(1);
  });
});
