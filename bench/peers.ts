// The servers that shoal is compared with. Each gets its own loopback port and its own configuration.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { connect } from 'node:net';
import { join, resolve } from 'node:path';
import { type Env, eventually, request, type TestNode } from '../test/support/cluster.js';
import { reservePorts } from '../test/support/ports.js';
import { connectRaw } from '../test/support/raw-http.js';
import type { Side } from './contest.js';
import { ANY_KEY, rawRequest, TOKEN } from './load.js';
import { READ } from './nodes.js';
import { endWithUs, findProgram, scratchFolder } from './system.js';
import { inBatches, keyAt, sampleBelow, VALUE_BYTES, valueAt } from './traffic.js';

export interface Peer {
  name: string;
  pid: number;
  port: number;
}

const stops: (() => Promise<unknown>)[] = [];

export async function stopPeers(): Promise<void> {
  await Promise.all(stops.splice(0).map((stop) => stop()));
}

export const originOf = ({ port }: Peer): string => `http://127.0.0.1:${port}`;

type Launch = (port: number, folder: string) => { args: string[]; env?: Env };

async function start(name: string, program: string, launch: Launch): Promise<Peer> {
  const { api: port, release } = await reservePorts();
  const folder = mkdtempSync(join(scratchFolder(), 'peer-'));
  const { args, env } = launch(port, folder);
  // None of our environment, which might point a peer at some other storage.
  const child = spawn(program, args, { cwd: folder, env: { ...env }, stdio: ['ignore', 'ignore', 'inherit'] });
  const closed = once(child, 'close').finally(release);
  endWithUs(child);
  stops.push(() => {
    child.kill('SIGKILL');
    return closed;
  });
  await eventually(async () => {
    if (child.exitCode !== null) return;
    const socket = connect(port, '127.0.0.1');
    await once(socket, 'connect').finally(() => socket.destroy());
  });
  if (child.exitCode !== null) throw new Error(`${name} ended with code ${child.exitCode}`);
  return { name, pid: child.pid as number, port };
}

export async function bareSide(keyCount: number): Promise<Side> {
  const peer = await start('bare node:http', process.execPath, (port) => ({
    args: [resolve('bench/bare-server.mjs'), String(port)],
  }));
  return {
    name: peer.name,
    pids: [peer.pid],
    load: { ports: [peer.port], requests: [READ], keyCount },
    answerBytes: VALUE_BYTES,
    verify: async () => assert.equal((await request(originOf(peer), '/')).text, 'x'.repeat(VALUE_BYTES)),
  };
}

/** Its fixed answer is the one that `node` gives to a read, headers and all. */
export async function limitSide(node: TestNode, keyCount: number): Promise<Side> {
  const reply = await rawRead(node.ports.api);
  const peer = await start('a socket that parses nothing', process.execPath, (port) => ({
    args: [resolve('bench/limit-server.mjs'), String(port), reply],
  }));
  return {
    name: peer.name,
    pids: [peer.pid],
    load: { ports: [peer.port], requests: [READ], keyCount },
    answerBytes: VALUE_BYTES,
    verify: async () => assert.equal(await rawRead(peer.port), reply),
  };
}

async function rawRead(port: number): Promise<string> {
  const { socket, send, received } = await connectRaw(port);
  send(rawRequest('GET', `/v1/cache/${keyAt(0)}`));
  await eventually(() => assert(received().endsWith(valueAt(0)), received()), 5000).finally(() => socket.destroy());
  return received();
}

export function startRedis(flags: readonly string[] = []): Promise<Peer> {
  return start('Redis', findProgram('redis-server'), (port) => ({
    args: ['--bind', '127.0.0.1', '--port', String(port), '--save', '', '--appendonly', 'no', ...flags],
  }));
}

export async function fillRedis({ port }: Peer, keyCount: number): Promise<void> {
  const socket = connect(port, '127.0.0.1');
  const send = async (words: string[]): Promise<string> => {
    socket.write(`*${words.length}\r\n${words.map((word) => `$${word.length}\r\n${word}\r\n`).join('')}`);
    return String((await once(socket, 'data'))[0]);
  };
  await inBatches(keyCount, async (indexes) => {
    assert.equal(await send(['MSET', ...indexes.flatMap((index) => [keyAt(index), valueAt(index)])]), '+OK\r\n');
  });
  assert.equal(await send(['DBSIZE']), `:${keyCount}\r\n`);
  socket.destroy();
}

export async function webdisSide(keyCount: number): Promise<Side> {
  const program = findProgram('webdis');
  const redis = await startRedis();
  await fillRedis(redis, keyCount);
  const credentials = `bench:${TOKEN}`;
  const peer = await start('Webdis over Redis', program, (port, folder) => {
    const addresses = { redis_host: '127.0.0.1', redis_port: redis.port, http_host: '127.0.0.1', http_port: port };
    const acl = [{ disabled: ['*'] }, { http_basic_auth: credentials, enabled: ['GET'] }];
    const config = { ...addresses, acl, threads: 2, daemonize: false, verbosity: 0, logfile: 'webdis.log' };
    writeFileSync(join(folder, 'webdis.json'), JSON.stringify(config));
    return { args: ['webdis.json'] };
  });
  const authorization = `Basic ${btoa(credentials)}`;
  const read = async (index: number): Promise<void> => {
    const answer = await request(originOf(peer), `/GET/${keyAt(index)}.txt`, { headers: { authorization } });
    assert.equal(answer.text, valueAt(index));
  };
  // It listens before it has reached Redis.
  await eventually(() => read(0), 10_000);
  const requests = [rawRequest('GET', `/GET/${ANY_KEY}.txt`, undefined, authorization)];
  return {
    name: peer.name,
    pids: [peer.pid, redis.pid],
    load: { ports: [peer.port], requests, keyCount },
    answerBytes: VALUE_BYTES,
    async verify() {
      for (const index of sampleBelow(keyCount)) await read(index);
    },
  };
}

/** Serves the files under Turborepo's artifact path, to those who have the token. */
export function startNginx(files: ReadonlyMap<string, Buffer>): Promise<Peer> {
  return start('nginx', findProgram('nginx', 'nginx-light'), (port, folder) => {
    for (const [name, bytes] of files) writeFileSync(join(folder, name), bytes);
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path tmp;`);
    const config = `daemon off; master_process off; pid nginx.pid; events {}
      http {
        access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000; ${temporary.join(' ')}
        server {
          listen 127.0.0.1:${port};
          if ($http_authorization != "Bearer ${TOKEN}") { return 401; }
          location /v8/artifacts/ { alias "${folder}/"; }
        }
      }`;
    writeFileSync(join(folder, 'nginx.conf'), config);
    return { args: ['-p', folder, '-c', 'nginx.conf', '-e', 'nginx.log'] };
  });
}

/** Installs bench/peers, unless that was done with today's lock file. */
function installPeers(): void {
  const lock = readFileSync('bench/peers/package-lock.json', 'utf8');
  const stamp = 'bench/peers/node_modules/.installed-lock';
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === lock) return;
  console.log('  Installing turborepo-remote-cache and node-redis into bench/peers');
  execFileSync('npm', ['ci', '--prefix', 'bench/peers', '--ignore-scripts', '--no-audit', '--loglevel=error']);
  writeFileSync(stamp, lock);
}

export interface NodeRedis {
  get(key: string): Promise<string | null>;
  set(key: string, value: string): Promise<unknown>;
  close(): Promise<void>;
}

export function connectNodeRedis({ port }: Peer, options: object = {}): Promise<NodeRedis> {
  installPeers();
  const { createClient } = createRequire(resolve('bench/peers/package.json'))('redis');
  return createClient({ ...options, socket: { host: '127.0.0.1', port } }).connect();
}

export function startTurboCache(): Promise<Peer> {
  installPeers();
  return start('turborepo-remote-cache', process.execPath, (port, folder) => ({
    args: [resolve('bench/peers/node_modules/turborepo-remote-cache/dist/cli.js')],
    env: {
      NODE_ENV: 'production',
      HOST: '127.0.0.1',
      PORT: String(port),
      TURBO_TOKEN: TOKEN,
      LOG_LEVEL: 'error',
      STORAGE_PROVIDER: 'local',
      STORAGE_PATH: join(folder, 'artifacts'),
      STORAGE_PATH_USE_TMP_FOLDER: 'false',
      AWS_EC2_METADATA_DISABLED: 'true',
      METADATA_SERVER_DETECTION: 'none',
    },
  }));
}
