import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { connect, type TLSSocket } from 'node:tls';
import { afterAll, afterEach, expect, test, vi } from 'vitest';
import { isHeldBack, type Reader, readInSteps } from '../../src/net/intake.js';
import { TlsGate } from '../../src/net/tls/gate.js';
import { RecordFeed } from '../../src/net/tls/record-feed.js';
import { openTls } from '../../src/net/tls/settings.js';
import { keepWritesShort } from '../../src/net/tls/short-writes.js';
import { readSettings } from '../../src/settings/read.js';
import { createAuthority } from '../support/certificates.js';
import { eventually } from '../support/cluster.js';

const RECORD_BYTES = 16 * 1024;
const BODY = Buffer.from(Array.from({ length: 200_000 }, (_, index) => index % 251));

const ca = await createAuthority();
const pair = await ca.issue();
const cleanups: (() => unknown)[] = [];
afterEach(() => Promise.all(cleanups.splice(0).map((cleanup) => cleanup())));
afterAll(() => ca.remove());

/** Stops at its first bytes, as one does whose request has to wait. */
class WaitingReader implements Reader {
  readonly chunks: Buffer[] = [];
  private isAdmitted = false;

  constructor(readonly socket: TLSSocket) {}

  get bytes(): Buffer {
    return Buffer.concat(this.chunks);
  }

  onBytes(bytes: Buffer, length: number): void {
    this.chunks.push(Buffer.from(bytes.subarray(0, length)));
    if (!this.isAdmitted) this.socket.pause();
  }

  roomBytes(): number {
    return this.isAdmitted ? Infinity : 0;
  }

  admit(): void {
    this.isAdmitted = true;
    this.socket.resume();
  }
}

/** A gate with room for one full record. */
async function start(unpacedMax = 0) {
  const log = { debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const tls = openTls(readSettings({}, { SHOAL_API_TLS_CERT: pair.certPath, SHOAL_API_TLS_KEY: pair.keyPath }), log);
  const readers: WaitingReader[] = [];
  const gate = new TlsGate({
    ...tls.client,
    recordBytesMax: 1.5 * RECORD_BYTES,
    unpacedMax,
    handshakeMs: 10_000,
    log,
    onSecure(socket) {
      socket.allowHalfOpen = true;
      keepWritesShort(socket.on('error', () => {}));
      readers.push(readInSteps(socket, () => new WaitingReader(socket)));
    },
  });
  const server = createServer({ allowHalfOpen: true }, (socket) => gate.accept(socket)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  cleanups.push(tls.close, () => server.close());
  const { port } = server.address() as AddressInfo;

  async function send(bytes: Buffer | string) {
    const at = readers.length;
    const client = connect({ host: '127.0.0.1', port, ca: ca.cert }).on('error', () => {});
    client.write(bytes);
    await eventually(() => readers[at]?.chunks.length > 0 || (at < readers.length && isHeldBack(readers[at].socket)));
    const reader = readers[at];
    cleanups.push(() => [client.destroy(), reader.socket.destroy()]);
    return { client, reader };
  }
  return { send, log, port };
}

test('a waiting connection holds one record, the next holds none, and a small request passes both', async () => {
  const { send } = await start();
  const [first, second, small] = [await send(BODY), await send(BODY), await send('hello')];
  expect([first, second, small].map(({ reader }) => reader.bytes.length)).toEqual([RECORD_BYTES, 0, 5]);
  expect(first.reader.socket.readableLength).toBe(0);

  first.reader.admit();
  await eventually(() => first.reader.bytes.equals(BODY) && second.reader.bytes.length === RECORD_BYTES);
});

test('the first connections are not paced, and pass their places on', async () => {
  const { send } = await start(1);
  const [first, second] = [await send('a'), await send('b')];
  first.reader.socket.destroy();
  await once(first.client.resume(), 'close');
  const isPaced = ({ reader }: typeof first) => RecordFeed.under(reader.socket) !== undefined;
  expect([second, await send('c'), await send('d')].map(isPaced)).toEqual([true, false, true]);
});

test('an admitted reader does not wait for those who may be waiting for it', async () => {
  const { send } = await start();
  await send(BODY);
  const { reader } = await send(BODY);
  reader.admit();
  await eventually(() => reader.bytes.equals(BODY));
});

test('a connection that closes gives back its room, or its place in line', async () => {
  const { send } = await start();
  const [holder, leaver, last] = [await send(BODY), await send(BODY), await send(BODY)];
  leaver.reader.socket.destroy();
  await once(leaver.reader.socket, 'close');
  holder.reader.socket.destroy();
  await eventually(() => last.reader.bytes.length === RECORD_BYTES);
});

test('a client that has ended its side loses no byte either way', async () => {
  const { send } = await start();
  const { client, reader } = await send(BODY);
  client.end();
  reader.admit();
  await once(reader.socket, 'end');
  expect(reader.bytes.equals(BODY)).toBe(true);
  const reply = Buffer.concat(Array(50).fill(BODY));
  reader.socket.end(reply);
  expect(Buffer.concat(await client.toArray()).equals(reply)).toBe(true);
});

test('the addresses of a client are known, and logged if its handshake fails', async () => {
  const { send, log, port } = await start();
  const { client, reader } = await send('hello');
  expect([reader.socket.remoteAddress, reader.socket.remotePort]).toEqual(['127.0.0.1', client.localPort]);

  const old = { minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT@SECLEVEL=0' } as const;
  connect({ host: '127.0.0.1', port, ...old }).on('error', () => {});
  await eventually(() => expect(log.warn.mock.calls[0][0]).toMatchObject({ from: '127.0.0.1' }));
});
