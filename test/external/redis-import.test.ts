// `shoal import --from`, from real Redis servers into a real node.
import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { Redis } from 'ioredis';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { RedisConnection } from '../../src/cli/transfer/redis/connection.js';
import { readDatabase } from '../../src/cli/transfer/redis/reader.js';
import { fieldsOf } from '../../src/kv/hash.js';
import { bytesOfKey } from '../../src/kv/key-bytes.js';
import { createAuthority } from '../support/certificates.js';
import { type Cluster, eventually } from '../support/cluster.js';
import { runCommand } from '../support/command.js';
import { startEmbedded } from '../support/embedded.js';
import { reservePorts } from '../support/ports.js';
import { startRedis } from '../support/redis-server.js';

const PASSWORD = 'hunter2/#@';
const ENCODED = encodeURIComponent(PASSWORD);
const bytes = (latin1: string) => Buffer.from(latin1, 'latin1');
let cluster: Cluster;

beforeAll(async () => {
  cluster = await startEmbedded({ size: 1, env: { SHOAL_MAX_VALUE_SIZE: '1MiB' } });
});
afterAll(() => cluster?.stop());

async function shoal(args: string[], env = {}) {
  const outcome = await runCommand(args, { SHOAL_URL: cluster.nodes[0].apiUrl, ...env });
  expect(outcome.out + outcome.err).not.toContain('hunter2');
  return outcome;
}
const copy = (url: string, flags: string[] = [], env = {}) => shoal(['import', '-q', '--from', url, ...flags], env);
const failure = (cause: string | RegExp) => ({ code: 2, err: expect.stringMatching(cause) });

async function redisWith(flags: string[] = [], password?: string) {
  const server = await startRedis(flags);
  const client = new Redis({ host: '127.0.0.1', port: server.port, password });
  onTestFinished(() => {
    client.disconnect();
    return server.stop();
  });
  return { ...server, client };
}

async function spare() {
  const { api, release } = await reservePorts();
  onTestFinished(release);
  return api;
}

/** By database and key. Bytes are Latin-1, and a hash is its pairs. */
async function held(prefix?: string) {
  const { out } = await shoal(['export', ...(prefix ? ['--prefix', prefix] : [])]);
  const entries = new Map();
  for (const line of out.split('\n').filter(Boolean)) {
    const { db = 0, key, type, value, value_encoding, expires_at } = JSON.parse(line);
    const raw = Buffer.from(value, value_encoding);
    const content = type ? fieldsOf(raw).map((part) => Buffer.from(part).toString('latin1')) : raw.toString('latin1');
    entries.set(`${db} ${bytesOfKey(key).toString('latin1')}`, { content, endMs: Date.parse(expires_at) });
  }
  return entries;
}

test('strings and hashes come byte for byte with their TTLs, and the rest is counted by cause', async () => {
  // Only a compact hash has an order in Redis.
  const { url, client } = await redisWith(['--hash-max-listpack-value', '256']);
  const everyByte = String.fromCharCode(...Array(256).keys());
  const odd = ['', ' ', '\xff\0\xfe', '..', 'keys', `\xef\xbb\xbf${'x'.repeat(80)}`, '\xee\xbf\xbf', 'k'.repeat(1024)];
  const pairs = ['2', 'b', '1', everyByte, '\xff', '', '', 'caf\xc3\xa9'];
  const longHash = Array.from({ length: 3000 }, (_, n) => [`f${n}`, `${n}`]);
  const endMs = Date.now() + 3_600_000;
  const fill = client.pipeline();
  for (const key of odd) fill.set(bytes(key), bytes(key + everyByte));
  for (let n = 0; n < 2500; n++) fill.set(`many:${n}`, n);
  fill.set('empty', '').set('counter', '9223372036854775807').set('ages', 'v', 'EX', 1e12);
  fill.set('session', 'v', 'PXAT', endMs).hset('hash', ...pairs.map(bytes));
  fill.hset('long', ...longHash.flat()).pexpireat('long', endMs);
  fill.rpush('l1', 1).rpush('l2', 1).sadd('s', 1).zadd('z', 1, 1).xadd('x', '*', 'a', 1);
  fill.set('k'.repeat(1025), 1).setrange('large', 1 << 20, 'x');
  fill.setrange('huge', 40 << 20, 'x').hset('fat', 'a', 'x'.repeat(1 << 20));
  await fill.select(15).set('session', 'last').exec();

  const { code, out, err } = await copy(url);
  expect([code, out]).toEqual([
    2,
    'stored 2,515, skipped 0 as expired and 5 for their type (list: 2, set: 1, stream: 1, zset: 1), refused 4 (too large: 3, key too long: 1)\n',
  ]);
  expect(err.match(/(?<=^shoal: key ")\w{3,5}/gm).sort()).toEqual(['fat', 'huge', 'kkkkk', 'large']);
  const entries = await held();
  const contentOf = (name: string) => entries.get(name)?.content;
  expect(entries.size).toBe(2515);
  for (const key of odd) expect(entries.get(`0 ${key}`)).toEqual({ content: key + everyByte, endMs: Number.NaN });
  const names = ['0 many:2499', '0 empty', '0 counter', '0 ages', '0 hash', '15 session'];
  expect(names.map(contentOf)).toEqual(['2499', '', '9223372036854775807', 'v', pairs, 'last']);
  const fields = contentOf('0 long').flatMap((part, at, all) => (at % 2 ? [] : `${part},${all[at + 1]}`));
  expect(fields.sort()).toEqual(longHash.map(String).sort());
  for (const name of ['0 session', '0 long']) expect(Math.abs(entries.get(name).endMs - endMs)).toBeLessThan(30_000);
});

test('a URL picks one database, and one above 15 needs --db', async () => {
  const { url, client } = await redisWith(['--databases', '32']);
  await client.pipeline().set('db:a', 0).select(2).set('db:b', 2).sadd('set', 1).select(20).set('db:c', 20).exec();
  expect(await copy(url)).toMatchObject(failure('no database 20.*--db'));
  expect(await copy(url, ['--db', '1'])).toMatchObject(failure('end the URL with its number'));
  expect(await copy(`${url}/40`, ['--db', '1'])).toMatchObject(failure('out of range'));
  const { code, out } = await copy(`${url}/2`, ['--json']);
  const counts = { stored: 1, expired: 0, refused: 0, too_large: 0, key_too_long: 0, other_types: { set: 1 } };
  expect([code, JSON.parse(out)]).toEqual([0, { ...counts, complete: true }]);
  await copy(`${url}/20`, ['--db', '0']);
  expect([...(await held('db:')).keys()].sort()).toEqual(['0 db:c', '2 db:b']);
});

test('a password or a user who may only read gets in, and no message shows the password', async () => {
  const { url, port, client } = await redisWith(['--requirepass', PASSWORD], PASSWORD);
  await client.pipeline().select(3).hset('auth', 'a', 'b').exec();
  await client.call('ACL', 'SETUSER', 'reader', 'on', `>${PASSWORD}`, '~*', '+@read', '+@connection', '-memory');
  await client.call('ACL', 'SETUSER', 'blind', 'on', `>${PASSWORD}`, '~*', '+@connection');
  const as = (credentials: string) => `redis://${credentials}@127.0.0.1:${port}`;
  const copied = { code: 0, out: expect.stringMatching(/^stored 1,/), err: '' };
  expect(await copy(as(`:${ENCODED}`))).toMatchObject(copied);
  expect(await copy(as(`reader:${ENCODED}`))).toMatchObject(copied);
  expect(await copy(url, [], { REDISCLI_AUTH: PASSWORD })).toMatchObject(copied);
  expect(await copy(url)).toMatchObject(failure('wants a password'));
  expect(await copy(as(':hunter2'))).toMatchObject(failure('refused the user or the password'));
  expect(await copy(as(`blind:${ENCODED}`))).toMatchObject(failure('refused SCAN: NOPERM'));
  expect(await copy(as(`:${PASSWORD}`))).toMatchObject(failure('percent-encoded'));
  expect(await shoal(['import', as(':hunter2')])).toMatchObject(failure('put --from before'));
  // This one quotes the arguments of the command that it lacks.
  const open = await redisWith(['--rename-command', 'AUTH', '']);
  expect((await copy(`redis://:hunter2@127.0.0.1:${open.port}`)).code).toBe(0);
});

test('TLS is checked both ways', async () => {
  const ca = await createAuthority();
  onTestFinished(ca.remove);
  const [{ certPath, keyPath }, port] = await Promise.all([ca.issue(), spare()]);
  const files = ['--tls-cert-file', certPath, '--tls-key-file', keyPath, '--tls-ca-cert-file', ca.certPath];
  const { client } = await redisWith(['--tls-port', String(port), ...files]);
  await client.set('tls', 1);
  const [url, trust] = [`rediss://127.0.0.1:${port}`, ['--from-ca', ca.certPath]];
  expect(await copy(url)).toMatchObject(failure('not trusted.*--from-ca'));
  expect(await copy(url, trust)).toMatchObject(failure('--from-cert'));
  expect(await copy(`redis://127.0.0.1:${port}`)).toMatchObject(failure('use rediss://'));
  expect((await copy(url, [...trust, '--from-cert', certPath, '--from-key', keyPath])).out).toMatch(/^stored 1,/);
});

test('a server that is absent, silent or no Redis is named', async () => {
  expect(await copy(`redis://127.0.0.1:${await spare()}`)).toMatchObject(failure('nothing listens there'));
  const sockets: Socket[] = [];
  const silent = createServer((socket) => sockets.push(socket.on('error', () => {}))).listen(0, '127.0.0.1');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    silent.close();
  });
  await once(silent, 'listening');
  for (const scheme of ['redis', 'rediss']) {
    const url = `${scheme}://:hunter2@127.0.0.1:${(silent.address() as AddressInfo).port}`;
    expect(await copy(url, ['--timeout', '300ms'])).toMatchObject(failure('silent for 0.3 s'));
  }
  expect(await copy(cluster.nodes[0].apiUrl.replace('http', 'redis'))).toMatchObject(failure("not speak Redis's"));
});

test('one node of a Redis Cluster leads to all its masters', async () => {
  const busPorts = [await spare(), await spare()];
  const nodes = [];
  for (const port of busPorts) nodes.push(await redisWith(['--cluster-enabled', 'yes', '--cluster-port', `${port}`]));
  await nodes[0].client.call('CLUSTER', 'ADDSLOTSRANGE', 0, 8191);
  await nodes[1].client.call('CLUSTER', 'ADDSLOTSRANGE', 8192, 16_383);
  await nodes[0].client.call('CLUSTER', 'MEET', '127.0.0.1', nodes[1].port, busPorts[1]);
  for (const { client } of nodes) {
    await eventually(async () => expect(await client.call('CLUSTER', 'INFO')).toContain('cluster_state:ok'));
    // Each takes those of its own slots.
    await client.pipeline(Array.from({ length: 50 }, (_, n) => ['set', `slots:${n}`, n])).exec();
    expect(await client.dbsize()).toBeLessThan(50);
  }
  expect(await copy(nodes[1].url)).toMatchObject({ code: 0, err: '' });
  expect((await held('slots:')).size).toBe(50);
  nodes[0].client.disconnect();
  await nodes[0].stop();
  const cut = await copy(nodes[1].url);
  expect(cut).toMatchObject({
    ...failure(`${nodes[0].port}: nothing listens`),
    out: expect.stringMatching(/incomplete/),
  });
});

test.each([1, 2, 3, 4])(
  'keys that go or change type after %d round trips are never taken for values',
  async (trips) => {
    const { port, client } = await redisWith();
    const fields = Array.from({ length: 1000 }, (_, n) => [`f${n}`, n]).flat();
    await client.hset('long', ...fields);
    if (trips < 4) await client.pipeline().set('gone', 1).hset('short', 'a', 1).set('changed', 1).exec();
    const connection = await RedisConnection.open({ host: '127.0.0.1', port, user: '', timeoutMs: 30_000 });
    onTestFinished(() => connection.close());
    const pipeline = connection.pipeline.bind(connection);
    let made = 0;
    vi.spyOn(connection, 'pipeline').mockImplementation(async (commands) => {
      if (made++ === trips) await client.pipeline().flushdb().rpush('changed', 1).exec();
      return pipeline(commands);
    });
    const readings = [];
    for await (const some of readDatabase(connection)) readings.push(...some);
    expect(readings.map((reading) => 'value' in reading)).toEqual(Array(trips < 4 ? 4 : 1).fill(false));
  },
);
