// The Redis listener of real nodes: credentials, TLS, metrics, and nodes that die or leave under load.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import bcrypt from 'bcrypt';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { createAuthority } from '../support/certificates.js';
import { type Env, eventually, request, startCluster } from '../support/cluster.js';
import { startIssuer } from '../support/issuer.js';
import { runShoal } from '../support/processes.js';
import { connect } from '../support/resp.js';

const directory = mkdtempSync(join(tmpdir(), 'shoal-resp-'));
afterAll(() => rmSync(directory, { recursive: true, force: true }));

async function start(size: number, env: Env = {}) {
  const cluster = await startCluster({ size, resp: true, env, ready: size > 1 });
  onTestFinished(() => cluster.stop());
  await cluster.nodes[0].waitReady();
  return cluster;
}

test('it takes the certificate of the client listener, and its tokens, users, JWTs and certificates', async () => {
  const [ca, issuer] = await Promise.all([createAuthority(), startIssuer()]);
  onTestFinished(() => {
    ca.remove();
    issuer.close();
  });
  const [server, builder] = [await ca.issue(), await ca.issue({ commonName: 'builder' })];
  const file = join(directory, 'auth.yaml');
  const rest = `
users:
  - { id: ops, username: ops, password_bcrypt: "${bcrypt.hashSync('hunter2', 4)}", scopes: [read], tenant: acme }
cert_identities:
  - { subject_cn: builder, scopes: [read], tenant: acme }
`;
  writeFileSync(file, `tokens:\n  - { id: app, token: acme-secret, scopes: [read, write], tenant: acme }${rest}`);
  const tlsEnv = { SHOAL_API_TLS_CERT: server.certPath, SHOAL_API_TLS_KEY: server.keyPath };
  const clientEnv = { SHOAL_API_TLS_CLIENT_CA: ca.certPath, SHOAL_API_TLS_CLIENT_OPTIONAL: 'true' };
  const [node] = (await start(1, { SHOAL_AUTH_CONFIG: file, ...tlsEnv, ...clientEnv, ...issuer.env })).nodes;
  const open = (tls = {}) => connect(node.ports.resp, { tls: { ca: ca.cert, ...tls } });

  const large = 'x'.repeat(1 << 20);
  const app = await open();
  expect(await app.pipeline(['AUTH', 'acme-secret'], ['SET', 'k', 'v'], ['SET', 'large', large])).toEqual([
    '+OK',
    '+OK',
    '+OK',
  ]);
  expect((await app.send('GET', 'large')) === large).toBe(true);
  for (const credentials of [['ops', 'hunter2'], [await issuer.token('read', 'acme')]]) {
    const replies = await (await open()).pipeline(['AUTH', ...credentials], ['GET', 'k'], ['DEL', 'k']);
    expect(replies).toEqual(['+OK', 'v', expect.stringMatching(/^-NOPERM/)]);
  }
  expect(await (await open({ cert: builder.cert, key: builder.key })).send('GET', 'k')).toBe('v');
  expect(await (await open()).pipeline(['AUTH', 'wrong-secret'], ['GET', 'k'])).toEqual([
    expect.stringMatching(/^-WRONGPASS/),
    expect.stringMatching(/^-NOAUTH/),
  ]);
  await expect((await connect(node.ports.resp)).send('PING')).rejects.toThrow('closed');

  writeFileSync(file, rest);
  await eventually(async () => expect(await app.send('GET', 'k')).toMatch(/^-NOAUTH/));
  expect(node.output).not.toMatch(/-secret|hunter2|eyJ/);
});

test('a page that posts to an open node runs nothing, and commands show in the metrics', async () => {
  const [node] = (await start(1)).nodes;
  const client = await connect(node.ports.resp);
  await client.send('SET', 'k', 'v');
  for (const method of ['POST', 'PUT']) {
    const posted = request(`http://127.0.0.1:${node.ports.resp}`, '/', { method, body: '\r\nFLUSHALL\r\nDEL k\r\n' });
    await expect(posted).rejects.toThrow();
  }
  expect(await client.pipeline(['GET', 'k'], ['GET', 'none'])).toEqual(['v', null]);
  const { text } = await node.management('/metrics');
  expect(text).toMatch(/^shoal_requests_total\{operation="get",status="2xx".*\} 2$/m);
  expect(await client.send('INFO', 'stats')).toMatch(/keyspace_hits:1\r\nkeyspace_misses:1\r/);
});

test('Redis and HTTP clients share one limit of connections', async () => {
  const [node] = (await start(1, { SHOAL_MAX_MEMORY: '128MiB' })).nodes;
  const ports = Array.from({ length: 2048 }, (_, index) => (index % 2 === 0 ? node.ports.resp : node.ports.api));
  const crowd = await Promise.all(ports.map((port) => connect(port)));
  onTestFinished(() => {
    for (const client of crowd) client.close();
  });
  // One that gets in may have taken the place of one of the crowd, so it stays.
  await eventually(async () => {
    crowd.push(await connect(node.ports.resp));
    expect(await crowd.at(-1)?.send('PING')).toContain('max number of clients');
  });
  const late = await connect(node.ports.api);
  await late.closed;
  expect(late.unread).toContain('at its limit of 2048 connections');
});

test('a busy port is named, by a node that starts and by `config check`', async () => {
  const [node] = (await start(1)).nodes;
  const anyPort = { SHOAL_API_ADDR: '127.0.0.1:0', SHOAL_MGMT_ADDR: '127.0.0.1:0', SHOAL_DIST_ADDR: '127.0.0.1:0' };
  const second = runShoal(['serve'], { ...anyPort, SHOAL_RESP_ADDR: node.env.SHOAL_RESP_ADDR });
  const check = runShoal(['config', 'check'], { ...node.env, SHOAL_RESP_ADDR: node.env.SHOAL_API_ADDR });
  for (const run of [second, check]) expect((await run.exited).code).not.toBe(0);
  expect(second.stderr).toMatch(/SHOAL_RESP_ADDR.*the port is in use/);
  expect(check.stdout + check.stderr).toContain('SHOAL_RESP_ADDR: its port is that of SHOAL_API_ADDR');
});

test('no acknowledged write is lost and no other client sees an error, as one node dies and one leaves', async () => {
  const cluster = await start(4);
  const [steady, , killed, leaving] = cluster.nodes;
  const acknowledged = cluster.nodes.map(() => 0);
  const errors: unknown[] = [];
  let isOver = false;
  const writers = cluster.nodes.map(async (node, at) => {
    const client = await connect(node.ports.resp);
    for (let step = 1; !isOver; step++) {
      const commands = [
        ['SET', `last${at}`, step],
        ['INCR', `count${at}`],
        ['HSET', `hash${at}`, 'step', step],
        ['GET', `last${at}`],
      ];
      const replies = await client.pipeline(...commands).catch(() => undefined);
      if (!replies) return node.id;
      if (String(replies) !== `+OK,${step},${Number(step === 1)},${step}`) errors.push([node.id, replies]);
      acknowledged[at] = step;
    }
    return undefined;
  });
  const progress = async () => {
    const [from] = acknowledged;
    await eventually(() => acknowledged[0] > from + 30);
  };
  await progress();
  await leaving.terminate();
  await progress();
  await killed.kill();
  await progress();
  isOver = true;
  expect(await Promise.all(writers)).toEqual([undefined, undefined, killed.id, leaving.id]);
  expect(errors).toEqual([]);

  const reader = await connect(steady.ports.resp);
  for (const [at, count] of acknowledged.entries()) {
    const stored = await reader.pipeline(['GET', `last${at}`], ['GET', `count${at}`], ['HGET', `hash${at}`, 'step']);
    // What was in flight when its connection ended may have taken effect.
    for (const value of stored) expect(at < 2 ? [count] : [count, count + 1]).toContain(Number(value));
  }
});
