import { expect, test } from 'vitest';
import { eventually, withCluster } from '../support/cluster.js';
import { expectValues, storeValues } from '../support/contents.js';
import { expectDescribed } from '../support/openapi.js';

const KEPT_COUNT = 200;

test('a flood of purges that a paused node misses is refused at the limit, and costs only the keys that it names', () =>
  withCluster({ size: 3, env: { SHOAL_DEAD_AFTER: '2s' } }, async (cluster) => {
    const [a, b, c] = cluster.nodes;
    const purge = (prefix: string) => a.request('/v1/purge', { json: { prefix } });
    await storeValues(a, KEPT_COUNT);
    await a.request('/v1/cache/doomed?consistency=all', { method: 'PUT', body: 'old' });
    c.pause();
    await eventually(() => a.logs().some(({ msg }) => msg === 'some members do not answer'));
    expect((await purge('doomed')).status).toBe(200);

    // The longest prefixes fill the room soonest.
    let made = 0;
    const flood = async () => {
      while (made < 4000) if ((await purge(`${made++}`.padEnd(1024, '-'))).status !== 200) return;
    };
    await Promise.all(Array.from({ length: 16 }, flood));
    const refused = await purge('one more');
    expectDescribed('POST', '/v1/purge', refused);
    expect([refused.status, refused.json.outcome]).toEqual([503, undefined]);
    expect(refused.text).toContain('too many different purges');
    await eventually(() => a.logs().some(({ msg }) => `${msg}`.startsWith('refusing purges')));
    await eventually(() => b.logs().some(({ members }) => `${members}` === `${a.id},${b.id}`));
    await expectValues(b, KEPT_COUNT);

    c.resume();
    await eventually(() => c.logs().some(({ msg }) => msg === 'dropping all values to join anew'));
    await cluster.waitReady();
    await expectValues(c, KEPT_COUNT);
    expect((await c.request('/v1/cache/doomed')).status).toBe(404);
  }));
