import { join } from 'node:path';
import { build } from 'esbuild';
import { beforeAll, expect, test } from 'vitest';
import { eventually, withCluster } from '../support/cluster.js';
import { commandIn, THIS_CHECKOUT } from '../support/processes.js';

const checkout = join(THIS_CHECKOUT, '.cache/failing');
const failing = { checkout, nodeEnv: (index) => (index === 2 ? { POISON: 'poison' } : {}) };

beforeAll(async () => {
  const entryPoints = [join(THIS_CHECKOUT, 'test/support/failing-shoal.ts')];
  const outfile = commandIn(checkout);
  await build({ entryPoints, outfile, bundle: true, packages: 'external', platform: 'node', format: 'esm' });
});

test.each([
  ['as a replica', 0, {}],
  ['as a replica in a round', 0, { 'if-none-match': '*' }],
  ['as the coordinator', 2, {}],
])('a node whose store fails %s logs it and ends, and the others go on', { timeout: 90_000 }, (_, through, headers) =>
  withCluster(failing, async ({ nodes }) => {
    const [healthy, , faulty] = nodes;
    await nodes[through].request('/v1/cache/poison', { method: 'PUT', body: 'v', headers }).catch(() => {});
    await eventually(() => !faulty.running, 10_000);
    expect(faulty.process.exit).toMatchObject({ code: 1 });
    expect(faulty.logs().at(-1)).toMatchObject({
      level: 'fatal',
      err: { message: expect.stringContaining('missing from the index') },
    });
    expect((await healthy.request('/v1/cache/next', { method: 'PUT', body: 'v' })).status).toBe(200);
  }),
);
