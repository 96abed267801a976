// Every route of every listener, with every kind of caller. The node runs in this process, so that its routers can be seen.
import { writeFileSync } from 'node:fs';
import { Agent as PlainAgent, request as plainRequest } from 'node:http';
import { Agent as SecureAgent, request as secureRequest } from 'node:https';
import { join } from 'node:path';
import type Router from '@koa/router';
import bcrypt from 'bcrypt';
import Koa from 'koa';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { startNode } from '../../src/node/node.js';
import { readSettings } from '../../src/settings/read.js';
import { type Authority, createAuthority } from '../support/certificates.js';
import { eventually } from '../support/cluster.js';
import { type Issuer, startIssuer } from '../support/issuer.js';

/** Listener, method, path as registered, and what it needs: scopes, `identity` for any caller who has one, or `nothing`. */
const TABLE = `
  api         GET     /healthz                  nothing
  api         GET     /v1/openapi.yaml          nothing
  api         HEAD    /v1/cache{/:key}          read
  api         GET     /v1/cache{/:key}          read
  api         PUT     /v1/cache{/:key}          write
  api         DELETE  /v1/cache{/:key}          write
  api         GET     /v1/cache/keys            read
  api         POST    /v1/cache/batch/get       read
  api         POST    /v1/cache/batch/put       write
  api         POST    /v1/cache/batch/delete    write
  api         POST    /v1/incr{/:key}           write
  api         POST    /v1/touch{/:key}          write
  api         POST    /v1/lease{/:key}          read+write
  api         POST    /v1/purge                 write
  api         GET     /v1/scan                  read
  api         GET     /v1/count                 read
  api         GET     /v1/insights              read
  api         GET     /v1/owners{/:key}         read
  api         GET     /v1/partitions            read
  api         GET     /v1/near                  read
  api         GET     /v1/me                    read
  api         GET     /v1/me/can                read
  api         GET     /v8/artifacts/status      identity
  api         POST    /v8/artifacts/events      identity
  api         POST    /v8/artifacts             read
  api         GET     /v8/artifacts/:hash       read
  api         PUT     /v8/artifacts/:hash       write
  api         GET     /artifacts/status         identity
  api         POST    /artifacts/events         identity
  api         POST    /artifacts                read
  api         GET     /artifacts/:hash          read
  api         PUT     /artifacts/:hash          write
  api         GET     /artifacts/key/:key       read
  api         PUT     /artifacts/key            write
  api         POST    /hybrid_thrift            identity
  api         GET     /v2/user                  identity
  api         GET     /v2/teams                 identity
  api         GET     /v2/teams/:team           identity
  api         GET     /nx/v1/cache/:key         read
  api         PUT     /nx/v1/cache/:key         write
  api         DELETE  /nx/v1/cache/:key         write
  api         GET     /ccache/*key              read
  api         PUT     /ccache/*key              write
  api         DELETE  /ccache/*key              write
  api         GET     /sccache/*key             read
  api         PUT     /sccache/*key             write
  api         DELETE  /sccache/*key             write
  api         GET     /gradle/:key              read
  api         PUT     /gradle/:key              write
  api         DELETE  /gradle/:key              write
  api         GET     /bazel/ac/:key            read
  api         PUT     /bazel/ac/:key            write
  api         DELETE  /bazel/ac/:key            write
  api         GET     /bazel/cas/:key           read
  api         PUT     /bazel/cas/:key           write
  api         DELETE  /bazel/cas/:key           write
  api         PROPFIND /sccache{/*key}          read
  api         MKCOL   /sccache{/*key}           write
  api         GET     /up                       nothing
  api         GET     /api/cache/cas/:id        read
  api         POST    /api/cache/cas/:id        write
  api         GET     /api/cache/keyvalue/:id   read
  api         PUT     /api/cache/keyvalue       write
  api         HEAD    /api/cache/module/:id     read
  api         GET     /api/cache/module/:id     read
  api         POST    /api/cache/module/start   write
  api         POST    /api/cache/module/part    write
  api         POST    /api/cache/module/complete write
  api         GET     /api/cache/gradle/:id     read
  api         PUT     /api/cache/gradle/:id     write
  api         DELETE  /api/cache/clean          write
  management  GET     /health                   nothing
  management  GET     /ready                    nothing
  management  GET     /cluster/members          read
  management  GET     /metrics                  read
  management  GET     /cluster/stats            read
  management  GET     /cluster/history          read
  management  GET     /                         nothing
  management  GET     /console/main.js          nothing
  management  GET     /console/main.css         nothing
  management  GET     /console/icon.svg         nothing
  management  GET     /console/api/me           identity
  management  GET     /console/api/keys         read
  management  GET     /console/api/insights     read
  management  GET     /console/api/copies       read
  management  GET     /console/api/value        read
  management  PUT     /console/api/value        write
  management  PATCH   /console/api/value        write
  management  DELETE  /console/api/value        write
  management  GET     /console/api/count        read
  management  POST    /console/api/purge        write
  management  GET     /console/api/artifacts    read
  management  GET     /console/api/artifacts/summary read
  management  DELETE  /console/api/artifacts    write
  management  POST    /console/api/drain        admin
  management  GET     /cluster/ring             read
  management  GET     /cluster/heartbeat        read
  management  GET     /cluster/events           read
  management  GET     /config                   read
  management  GET     /stats                    read
  management  GET     /dist/owners              read
  management  GET     /dist/metrics             read
  management  POST    /evict                    admin
  management  POST    /trigger-expiration       admin
  management  POST    /clear                    admin
  management  GET     /drain                    read
  management  GET     /drain/plan               admin
  peer        GET     /health                   read
  management  POST    /drain                    admin
  peer        POST    /dist/drain               admin
`;
/** Routes given as regular expressions, which only answer preflights, refuse, or pass on to a route above. */
const CATCH_ALLS = [
  String.raw`/^\/(?:nx|ccache|sccache|gradle|bazel)(?:\/@[^/]|(?:\/.*)?\/\/).*$/`,
  String.raw`/^\/bazel\/(.+)((?:\/ac\/|\/cas\/)[^/]+)$/`,
  String.raw`/^\/+(?:v8\/artifacts|artifacts|v2\/user|v2\/teams)(?:\/.*)?$/`,
];

const ROWS = TABLE.trim()
  .split('\n')
  .map((line) => line.trim().split(/ +/))
  .map(([listener, method, path, need]) => ({ listener, method, path, need }))
  // A drain cannot be undone, so it comes last.
  .sort((a, b) => Number(a.need === 'admin') - Number(b.need === 'admin'));
type Row = (typeof ROWS)[number];
const SCOPES = ['read', 'write', 'admin'];

interface Caller {
  name: string;
  /** Undefined for a stranger. */
  scopes?: string[];
  headers?: Record<string, string>;
  tls?: { cert: string; key: string };
  /** Where it is not a stranger; everywhere unless given. */
  listeners?: string[];
  isForeign?: boolean;
}

const use = vi.spyOn(Koa.prototype, 'use');
/** The routers of each app that has been made. */
const routersByApp = (): Router[][] =>
  [...new Set(use.mock.contexts as Koa[])].map((app) => app.middleware.flatMap((each) => each.router ?? []));

let ca: Authority;
let issuer: Issuer;
let guardedEnv: Record<string, string>;
const credentialed: Caller[] = [];
const bearer = (token: string) => ({ authorization: `Bearer ${token}` });
const basic = (pair: string) => ({ authorization: `Basic ${btoa(pair)}` });
const FOREIGN = { origin: 'https://other.example' };

beforeAll(async () => {
  [ca, issuer] = await Promise.all([createAuthority(), startIssuer()]);
  const { certPath, keyPath } = await ca.issue();
  const password = bcrypt.hashSync('right', 4);
  const file = {
    tokens: SCOPES.map((id) => ({ id, token: `${id}-token`, scopes: [id] })),
    users: SCOPES.map((id) => ({ id, username: id, password_bcrypt: password, scopes: [id] })),
    cert_identities: SCOPES.map((id) => ({ subject_cn: id, scopes: [id] })),
  };
  writeFileSync(join(ca.directory, 'auth.yaml'), JSON.stringify(file));
  guardedEnv = {
    ...issuer.env,
    SHOAL_AUTH_CONFIG: join(ca.directory, 'auth.yaml'),
    SHOAL_AUTH_TOKEN: 'unlisted',
    SHOAL_PEER_SECRET: 'peer-secret',
    SHOAL_API_TLS_CLIENT_OPTIONAL: 'true',
  };
  for (const name of ['SHOAL_API_TLS', 'SHOAL_MGMT_TLS']) {
    Object.assign(guardedEnv, {
      [`${name}_CERT`]: certPath,
      [`${name}_KEY`]: keyPath,
      [`${name}_CLIENT_CA`]: ca.certPath,
    });
  }

  const overTls = ['api', 'management'];
  for (const scope of SCOPES) {
    const [scopes, tls] = [[scope], await ca.issue({ commonName: scope })];
    credentialed.push(
      { name: `${scope} token`, scopes, headers: bearer(`${scope}-token`) },
      { name: `${scope} user`, scopes, headers: basic(`${scope}:right`), listeners: overTls },
      { name: `${scope} certificate`, scopes, tls, listeners: overTls },
      { name: `${scope} JWT`, scopes, headers: bearer(await issuer.token(scope)) },
    );
  }
  const otherCa = await createAuthority();
  const tls = await ca.issue({ commonName: 'write' });
  credentialed.push(
    { name: 'JWT without scopes', scopes: [], headers: bearer(await issuer.token('other')) },
    { name: 'peer secret', scopes: SCOPES, headers: bearer('peer-secret'), listeners: ['peer'] },
    { name: 'token after "bearer"', scopes: ['read'], headers: { authorization: 'bearer read-token' } },
    {
      name: 'peer secret after "BEARER"',
      scopes: SCOPES,
      headers: { authorization: 'BEARER  peer-secret' },
      listeners: ['peer'],
    },
    { name: 'token by a public name', scopes: ['read'], headers: { ...bearer('read-token'), host: 'cache.example' } },
    { name: 'page with a certificate', scopes: SCOPES, tls, headers: FOREIGN, listeners: overTls, isForeign: true },
    { name: 'no credentials' },
    { name: 'token that the file does not list', headers: bearer('unlisted') },
    { name: 'wrong password', headers: basic('admin:wrong') },
    { name: 'unlisted certificate', tls: await ca.issue({ commonName: 'nobody' }) },
    { name: 'certificate of another CA', tls: await otherCa.issue({ commonName: 'admin' }) },
    { name: 'JWT for another audience', headers: bearer(await issuer.sign({ aud: 'other', scope: SCOPES })) },
  );
  otherCa.remove();
});

afterAll(() => {
  ca?.remove();
  issuer?.close();
});

const anonymous: Caller[] = [
  { name: 'curl' },
  { name: 'turbo', headers: bearer('dev') },
  { name: 'Compose service', headers: { host: 'shoal-1:8080' } },
  { name: 'listed name', headers: { host: 'cache.example:8080' } },
  { name: 'own page', headers: { host: 'localhost:1', origin: 'http://localhost:1', 'sec-fetch-site': 'same-origin' } },
  { name: 'form of another site', headers: FOREIGN, isForeign: true },
  { name: 'image of another site', headers: { 'sec-fetch-site': 'cross-site' }, isForeign: true },
  { name: 'page on another port', headers: { 'sec-fetch-site': 'same-site' }, isForeign: true },
  { name: 'rebound name', headers: { host: 'other.example:1', origin: 'http://other.example:1' }, isForeign: true },
].map((caller) => ({ ...caller, scopes: SCOPES }) as Caller);

function expected({ listener, need }: Row, { scopes, listeners, isForeign }: Caller) {
  if (need === 'nothing') return 'served';
  if (scopes === undefined || listeners?.includes(listener) === false) return 401;
  return !isForeign && (need === 'identity' || need.split('+').every((scope) => scopes.includes(scope)))
    ? 'served'
    : 403;
}

describe.each([
  { kind: 'with credentials', fastLane: true },
  { kind: 'with credentials', fastLane: false },
  { kind: 'that is open', fastLane: true },
  { kind: 'that is open', fastLane: false },
])('a node $kind, fast lane $fastLane', ({ kind, fastLane }) => {
  const isOpen = kind === 'that is open';
  let addresses: Record<string, string>;

  const pools = { plain: new PlainAgent({ keepAlive: true }), secure: new SecureAgent({ keepAlive: true }) };

  function send({ listener, method, path }: Row, { headers, tls }: Partial<Caller>): Promise<number> {
    const isPlain = isOpen || listener === 'peer';
    const url = `${isPlain ? 'http' : 'https'}://${addresses[listener]}${path.replace(/\{?\/[:*]\w+\}?/g, '/abc')}`;
    // A connection that has met koa never returns to the fast lane.
    const agent =
      fastLane && /^\/v1\/(cache|incr|touch|lease|purge)/.test(path) ? false : pools[isPlain ? 'plain' : 'secure'];
    const options = { method, headers, agent, ca: ca.cert, servername: 'localhost', ...tls };
    return new Promise((resolve, reject) => {
      const outgoing = (isPlain ? plainRequest : secureRequest)(url, options, (incoming) => {
        resolve(incoming.statusCode as number);
        incoming.on('error', reject).resume();
      });
      outgoing.on('error', reject).end();
    });
  }

  beforeAll(async () => {
    use.mockClear();
    const { settings, ...rest } = readSettings(
      { apiAddress: '127.0.0.1:0', mgmtAddress: '127.0.0.1:0', peerAddress: '127.0.0.1:0', fastLane: `${fastLane}` },
      isOpen ? { SHOAL_ALLOWED_HOSTS: 'cache.example' } : guardedEnv,
    );
    const info = (fields: object, message: string) => {
      if (message === 'listening') addresses = fields as typeof addresses;
    };
    const log = { debug() {}, info, warn() {}, error: console.error };
    const node = await startNode({ settings: { ...settings, drainTimeoutMs: 0 }, ...rest }, log);
    const ready = { listener: 'management', method: 'GET', path: '/ready', need: 'nothing' };
    await eventually(async () => (await send(ready, {})) === 200);
    return () => {
      for (const pool of Object.values(pools)) pool.destroy();
      return node.stop();
    };
  });

  test('has the routes of the table and no others', () => {
    const registered = routersByApp().map((routers) =>
      routers
        .flatMap((router) => router.stack)
        .filter(({ path }) => !CATCH_ALLS.includes(String(path)))
        // The router adds HEAD to every GET.
        .flatMap(({ path, methods }) => (methods.join() === 'HEAD,GET' ? ['GET'] : methods).map((m) => `${m} ${path}`))
        .sort(),
    );
    const listed = ['api', 'management', 'peer'].map((listener) =>
      ROWS.filter((row) => row.listener === listener)
        .map(({ method, path }) => `${method} ${path}`)
        .sort(),
    );
    expect(registered).toEqual(listed);
  });

  test.each(ROWS)('$listener $method $path needs $need', async (row) => {
    const callers = isOpen ? anonymous : credentialed;
    const statuses = await Promise.all(callers.map((caller) => send(row, caller)));
    const outcomeOf = (status: number) => ([401, 403, 405].includes(status) || status >= 500 ? status : 'served');
    expect(callers.map(({ name }, index) => `${name}: ${outcomeOf(statuses[index])}`)).toEqual(
      callers.map((caller) => `${caller.name}: ${expected(row, caller)}`),
    );
  });
});
