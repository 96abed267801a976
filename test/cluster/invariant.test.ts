import { expect, test } from 'vitest';
import { eventually, withCluster } from '../support/cluster.js';

const FAILING = { NODE_OPTIONS: `--import ${new URL('../support/failing-put.mjs', import.meta.url)}` };

test.each([
  ['as a replica', 0, {}],
  ['as a replica in a round', 0, { 'if-none-match': '*' }],
  ['as the coordinator', 2, {}],
])('a node whose store fails %s logs it and ends, and the others go on', { timeout: 90_000 }, (_, through, headers) =>
  withCluster({ size: 3, nodeEnv: (index) => (index === 2 ? FAILING : {}) }, async ({ nodes }) => {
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
