// The package as a user gets it.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { eventually } from '../support/cluster.js';
import { manifest, packedApp, run } from '../support/packed-app.js';
import { reservePorts } from '../support/ports.js';
import { TestProcess } from '../support/processes.js';
import { connect } from '../support/resp.js';

const { app, install, remove } = packedApp();
const installed = join(app, 'node_modules/shoal-cache');
const shoal = join(app, 'node_modules/.bin/shoal');

beforeAll(install);
afterAll(remove);

async function reserve() {
  const ports = await reservePorts();
  onTestFinished(ports.release);
  return ports;
}

function start(args: string[]) {
  const child = new TestProcess([shoal, ...args]);
  onTestFinished(async () => void (await child.kill()));
  return child;
}

async function textAt(url: string) {
  const response = await fetch(url);
  expect(response.status, url).toBe(200);
  return response.text();
}

async function expectItsFiles(api: string, management: string) {
  expect(await textAt(`${api}/v1/openapi.yaml`)).toBe(readFileSync('openapi.yaml', 'utf8'));
  const page = await textAt(`${management}/`);
  const assets = [...page.matchAll(/(?:src|href)="([^"]+)"/g)].map(([, path]) => new URL(path, management).href);
  expect(assets).toHaveLength(3);
  for (const asset of assets) expect(await textAt(asset)).not.toBe('');
}

test('it holds only the build, and depends on just what that imports', () => {
  expect(readdirSync(installed).sort()).toEqual(['README.md', 'dist', 'openapi.yaml', 'package.json']);
  const built = readdirSync(join(installed, 'dist'), { recursive: true, encoding: 'utf8' });
  expect(
    built.filter(
      (name) => /\./.test(name) && !/^console\/|\.js$|^(src\/client|cjs)\/.*\.d\.ts$|^cjs\/package\.json$/.test(name),
    ),
  ).toEqual([]);

  const imported = built
    .filter((name) => name.endsWith('.js') && !name.startsWith('console/'))
    .map((name) => readFileSync(join(installed, 'dist', name), 'utf8'))
    .flatMap((code) => [
      ...code.matchAll(/(?:\bfrom |\bimport[ (]|\.url\)\.resolve\()"(?!\.|node:)((?:@[\w-]+\/)?[\w.-]+)[\w/.-]*"[;)]/g),
    ]);
  expect(new Set(imported.map((match) => match[1]))).toEqual(
    new Set([manifest.name, ...Object.keys(manifest.dependencies)]),
  );
  expect(readdirSync(join(app, 'node_modules'))).not.toContain('esbuild');
});

test('the console carries the licence of the library that is bundled into it', () => {
  const licence = readFileSync('node_modules/preact/LICENSE', 'utf8');
  expect(readFileSync(join(installed, 'dist/console/main.js'), 'utf8')).toContain(licence);
});

test('it finds the Lua interpreter, which is a file of another package', async () => {
  const { api, mgmt, peer, resp } = await reserve();
  const addresses = Object.entries({ api, mgmt, dist: peer, resp });
  start(['serve', ...addresses.map(([name, port]) => `--${name}-addr=127.0.0.1:${port}`)]);
  await eventually(() => textAt(`http://127.0.0.1:${mgmt}/ready`));
  const client = await connect(resp);
  onTestFinished(() => client.close());
  expect(await client.send('EVAL', 'return _VERSION', 0)).toBe('Lua 5.1');
});

test('`shoal serve` runs, and a TypeScript program uses it through the client and Keyv', async () => {
  expect(await run(app, shoal, '--version')).toBe(`${manifest.version}\n`);
  const { api, mgmt, peer } = await reserve();
  start(['serve', `--api-addr=127.0.0.1:${api}`, `--mgmt-addr=127.0.0.1:${mgmt}`, `--dist-addr=127.0.0.1:${peer}`]);

  writeFileSync(
    join(app, 'main.ts'),
    `import Keyv from 'keyv';
    import { ShoalClient } from 'shoal-cache/client';
    import { KeyvShoal } from 'shoal-cache/keyv';
    const cache = new ShoalClient({ urls: 'http://127.0.0.1:${api}' });
    const count: number = await cache.incr('calls', { by: 2 });
    const keyv = new Keyv({ store: new KeyvShoal(cache) });
    await keyv.set('name', 'Ada');
    console.log(count, await keyv.get('name'));
    // @ts-expect-error A client without types would take this.
    export const misuse = () => cache.incr('calls', { by: 'two' });`,
  );
  const flags = '--strict --module nodenext --target es2023 --types node main.ts'.split(' ');
  await run(app, process.execPath, resolve('node_modules/typescript/bin/tsc'), ...flags);

  await eventually(() => textAt(`http://127.0.0.1:${mgmt}/ready`));
  expect(await run(app, process.execPath, 'main.js')).toBe('2 Ada\n');
  await expectItsFiles(`http://127.0.0.1:${api}`, `http://127.0.0.1:${mgmt}`);
});

test('CommonJS can require the client, and instanceof holds between that copy and the imported one', async () => {
  const program = `
    const required = { ...require('shoal-cache/client'), ...require('shoal-cache/keyv') };
    import('shoal-cache/client').then(async (imported) => {
      const cache = new imported.ShoalClient('http://127.0.0.1:${(await reserve()).api}');
      const error = await cache.get('').catch((error) => error);
      class Own extends required.ShoalError {}
      console.log([
        required.ShoalError !== imported.ShoalError,
        error instanceof required.ShoalError,
        new Own('CLOSED', '') instanceof imported.ShoalError,
        !(error instanceof Own || new Error() instanceof required.ShoalError || null instanceof required.ShoalError),
        new required.KeyvShoal(cache).client === cache,
      ].join());
    });`;
  const flags = ['--no-experimental-require-module', '--input-type=commonjs'];
  expect(await run(app, process.execPath, ...flags, '--eval', program)).toBe('true,true,true,true,true\n');
});

test('`shoal dev` runs', async () => {
  const [api, mgmt, peer, resp] = (await Promise.all([reserve(), reserve(), reserve(), reserve()])).map(
    (ports) => ports.api,
  );
  const dev = start(['dev', `--port=${api}`, `--mgmt-port=${mgmt}`, `--peer-port=${peer}`, `--resp-port=${resp}`]);
  await eventually(() => expect(dev.stdout, dev.stderr).toContain('Ctrl-C'));

  await fetch(`http://127.0.0.1:${api}/v1/cache/greeting`, { method: 'PUT', body: 'hello' });
  expect(await textAt(`http://127.0.0.1:${api + 1}/v1/cache/greeting`)).toBe('hello');
  await expectItsFiles(`http://127.0.0.1:${api + 2}`, `http://127.0.0.1:${mgmt + 2}`);
  dev.signal('SIGINT');
  expect((await dev.exited).code).toBe(0);
});
