// Real nx, ccache and sccache, set up as in docs/builds/tools.md. Each run starts with no local cache.
import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { BuildClients, READER, WRITER } from '../support/build-clients.js';
import { eventually } from '../support/cluster.js';
import { reservePorts } from '../support/ports.js';
import { toolPath } from '../support/tools.js';

const SIZE_MAX = 1024 * 1024;
const SOURCE = { 'a.c': 'int answer(void) { return 42; }\n' };
let clients: BuildClients;

interface Build {
  isHit: boolean;
  output: Buffer;
}

async function nx(base: string, token: string, bytes = 400_000): Promise<Build> {
  const build = {
    command: 'node build.cjs',
    cache: true,
    inputs: ['{projectRoot}/build.cjs'],
    outputs: ['{projectRoot}/out'],
  };
  const { work, run } = await clients.checkout('nx', {
    'package.json': '{ "name": "workspace", "private": true }',
    'nx.json': '{ "analytics": false }',
    '.gitignore': 'out\n.nx\n',
    'app/project.json': JSON.stringify({ name: 'app', targets: { build: { ...build, options: { cwd: 'app' } } } }),
    'app/build.cjs': `require('fs').writeFileSync('out', require('crypto').randomBytes(${bytes}));`,
  });
  await run('ln', ['-s', dirname(dirname(toolPath('nx'))), 'node_modules']);
  const log = await run(toolPath('nx'), ['run', 'app:build'], {
    NX_SELF_HOSTED_REMOTE_CACHE_SERVER: base,
    NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN: token,
    NX_DAEMON: 'false',
    NX_NO_CLOUD: 'true',
    NX_ISOLATE_PLUGINS: 'false',
    NO_COLOR: '1',
    CI: 'true',
  });
  return { isHit: log.includes('[remote cache]'), output: await readFile(join(work, 'app/out')) };
}

async function ccache(base: string, token: string): Promise<Build> {
  const { work, run } = await clients.checkout('ccache', SOURCE);
  // The default of 100 ms to connect is too little for a busy test machine.
  const env = { CCACHE_REMOTE_STORAGE: `${base}|bearer-token=${token}|connect-timeout=10000`, CCACHE_REMOTE_ONLY: '1' };
  await run(toolPath('ccache'), [toolPath('gcc'), '-c', 'a.c'], env);
  const statistics = await run(toolPath('ccache'), ['--print-stats']);
  expect(statistics).toMatch(/^remote_storage_error\t0$/m);
  return { isHit: /^remote_storage_hit\t1$/m.test(statistics), output: await readFile(join(work, 'a.o')) };
}

async function sccache(base: string, token: string): Promise<Build> {
  const { work, run } = await clients.checkout('sccache', SOURCE);
  const ports = await reservePorts();
  const env = {
    SCCACHE_WEBDAV_ENDPOINT: base,
    SCCACHE_WEBDAV_TOKEN: token,
    SCCACHE_SERVER_PORT: String(ports.api),
    SCCACHE_IDLE_TIMEOUT: '120',
  };
  const call = (...args: string[]) => run(toolPath('sccache'), args, env);
  await call('--start-server');
  try {
    await call(toolPath('gcc'), '-c', 'a.c');
    // It uploads after the compiler has returned.
    const { hits } = await eventually(async () => {
      const { stats } = JSON.parse(await call('--show-stats', '--stats-format=json'));
      const hits = stats.cache_hits.counts['C/C++'] ?? 0;
      expect(hits + stats.cache_writes).toBe(1);
      return { hits };
    });
    return { isHit: hits === 1, output: await readFile(join(work, 'a.o')) };
  } finally {
    await call('--stop-server');
    ports.release();
  }
}

const CLIENTS = [nx, ccache, sccache].map((build) => ({ name: build.name, build }));
const stored = new Map<string, Buffer>();

beforeAll(async () => {
  clients = await BuildClients.start({ SHOAL_MAX_ARTIFACT_SIZE: String(SIZE_MAX) });
});
afterAll(() => clients?.stop());

test.each(CLIENTS)('$name misses and stores', async ({ name, build }) => {
  const { isHit, output } = await build(`${clients.cluster.nodes[0].apiUrl}/${name}`, WRITER);
  expect(isHit).toBe(false);
  stored.set(name, output);
});

test.each(CLIENTS)('$name hits through another node after the first is killed', async ({ name, build }) => {
  await clients.cluster.nodes[0].kill();
  const { isHit, output } = await build(`${clients.cluster.nodes[1].apiUrl}/${name}/@web`, READER);
  expect(isHit).toBe(true);
  expect(output.equals(stored.get(name) as Buffer)).toBe(true);
});

test('a run of nx passes though its output is too large to store', async () => {
  const { isHit, output } = await nx(`${clients.cluster.nodes[2].apiUrl}/nx`, WRITER, 2 * SIZE_MAX);
  expect([isHit, output.length]).toEqual([false, 2 * SIZE_MAX]);
});
