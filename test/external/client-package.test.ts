// The packed client under the tools that applications use: CommonJS, Jest and TypeScript 5.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { Cluster } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { packedApp, run } from '../support/packed-app.js';
import { toolPath } from '../support/tools.js';

const { app, install, remove } = packedApp();
let cluster: Cluster;
let url: string;
beforeAll(async () => {
  await install();
  writeFileSync(join(app, 'package.json'), '{}');
  cluster = await startEmbedded({ size: 1 });
  url = cluster.nodes[0].apiUrl;
});
afterAll(() => Promise.all([cluster?.stop(), remove()]));

test.each([
  ['node10', 'commonjs', 'ts'],
  ['node16', 'node16', 'cts'],
  ['node16', 'node16', 'mts'],
  ['bundler', 'esnext', 'ts'],
])('TypeScript resolves it by %s, as %s in a .%s file', async (resolution, module, extension) => {
  const name = `${resolution}-${extension}`;
  writeFileSync(
    join(app, `${name}.${extension}`),
    `import { Keyv } from 'keyv';
    import { ShoalClient } from 'shoal-cache/client';
    import { KeyvShoal } from 'shoal-cache/keyv';
    const cache = new ShoalClient({ urls: '${url}', token: async () => 'any' });
    const keyv = new Keyv({ store: new KeyvShoal(cache) });
    cache.incrEntry('${name}').then(async ({ value }) => console.log(value.toFixed(), String(await keyv.set('a', 1))));
    // @ts-expect-error A client without types would take this.
    export const misuse = () => cache.incr('calls', { by: 'two' });`,
  );
  const flags = `--strict --target es2022 --lib es2022 --skipDefaultLibCheck --types node --module ${module} --moduleResolution ${resolution}`;
  await run(app, toolPath('tsc'), ...flags.split(' '), `${name}.${extension}`);
  expect(await run(app, process.execPath, `${name}.${extension.replace('ts', 'js')}`)).toBe('1 true\n');
});

test('Jest loads it with no transform, and its fake timers do not stop it', async () => {
  writeFileSync(
    join(app, 'app.test.js'),
    `test.each([undefined, { legacyFakeTimers: true }, {}])('with timers %j', async (timers) => {
      jest.resetModules();
      if (timers) jest.useFakeTimers(timers);
      const { Keyv } = require('keyv');
      const { ShoalClient, ShoalError } = require('shoal-cache/client');
      const { KeyvShoal } = require('shoal-cache/keyv');
      const cache = new ShoalClient({ urls: '${url}', failOpen: true, attemptTimeout: 30000 });
      await cache.bytes.set('bytes', Buffer.of(1));
      expect([...(await cache.bytes.get('bytes'))]).toEqual([1]);
      expect(await cache.msgpack.getOrLoad('map', () => new Map([[1, 2n]]))).toEqual(new Map([[1, 2n]]));
      await expect(cache.incr('map')).rejects.toBeInstanceOf(ShoalError);
      const store = new KeyvShoal(cache);
      const [a, b] = ['a', 'b'].map((namespace) => new Keyv({ store, namespace }));
      await Promise.all([a.set('k', 1), b.set('k', 2)]);
      await a.clear();
      expect([await a.get('k'), await b.get('k')]).toEqual([undefined, 2]);
      await cache.close();
      jest.useRealTimers();
    }, 60000);`,
  );
  const report = JSON.parse(await run(app, toolPath('jest'), '--json', '--no-watchman', '--no-cache', 'app.test.js'));
  expect(report).toMatchObject({ numPassedTests: 3, numFailedTests: 0 });
});
