import { expect, test } from 'vitest';
import { createLifecycleRouter } from '../../src/management/lifecycle-routes.js';
import { World } from './world.js';

/** What n1 logs about whom it does not reach. */
function watch() {
  const lines: string[] = [];
  const trace = (line: string) => {
    const [, message, silent] = / n1: (.*) \{"silent":(\[.*?\])/.exec(line) ?? [];
    if (message) lines.push(`${message}: ${JSON.parse(silent)}`);
  };
  return { lines, trace };
}

test('a node names a dead member, the loss of its majority and the recovery, once each', async () => {
  const { lines, trace } = watch();
  const world = await World.formed({ trace });
  const [a, , c] = world.nodes;
  c.crash();
  await world.run(30_000);
  const mend = world.isolate(a);
  await world.run(30_000);
  expect(lines).toEqual(['some members do not answer: n3', 'cut off from the majority: n2,n3']);
  mend();
  c.start();
  await world.settle();
  await world.run(10_000);
  expect(lines.at(-1)).toBe('all members answer: ');
});

test('forming, a join and a drain are no outage', async () => {
  const { lines, trace } = watch();
  const world = await World.formed({ trace });
  world.add();
  await world.settle();
  await world.finish(world.nodes[1].drainAndStop());
  await world.run(20_000);
  expect(lines).toEqual([]);
});

test('a link that comes and goes costs a line in five seconds at most, and the last is true', async () => {
  const { lines, trace } = watch();
  const world = await World.formed({ trace });
  const [a, b] = world.nodes;
  for (let flap = 0; flap < 20; flap++) {
    const mend = world.cutOneWay([a], [b]);
    await world.run(2200);
    mend();
    await world.run(800);
  }
  await world.run(5500);
  expect(lines.length).toBeGreaterThan(2);
  expect(lines.length).toBeLessThanOrEqual(14);
  expect(lines.at(-1)).toBe('all members answer: ');
});

test('a node that cannot form names the seeds that do not answer', async () => {
  const { lines, trace } = watch();
  const world = new World({ trace, size: 0 });
  world.add(1, { seeds: ['n1', 'misspelt', 'n2'] });
  await world.run(9000);
  expect(lines).toEqual([]);
  await world.run(60_000);
  expect(lines).toEqual(['waiting for seeds: misspelt,n2']);
});

test('a node without a majority of its seeds says what it needs, on /ready too, until it has one', async () => {
  const logged: string[] = [];
  const world = new World({ trace: (line) => logged.push(line), size: 0 });
  const seeds = ['n1', 'n2', 'n3'];
  world.add(1, { seeds });
  const { core } = world.nodes[0];
  const drain = { report: () => core.progress() };
  const router = createLifecycleRouter({ drain, membership: core.membership, auth: {}, log: {} } as never);
  function ready(querystring = 'verbose'): string {
    const context = { status: 0, body: '', querystring };
    router.match('/ready', 'GET').pathAndMethod[0].stack[0](context as never, async () => {});
    return `${context.status} ${context.body}`;
  }
  await world.run(9000);
  expect(ready()).toBe('503 forming');
  await world.run(2000);
  expect(ready()).toMatch(
    /^503 forming\nA new cluster needs 2 of the 3 seeds, .* has 1\. .*single replica.*SHOAL_SEEDS/,
  );
  expect(ready('')).toBe('503 forming');
  expect(logged).toContainEqual(expect.stringContaining(`"advice":"${ready().split('\n')[1]}"`));
  world.add(1, { seeds });
  await world.run(3000);
  expect(ready()).not.toContain('\n');
  await world.settle();
  expect(ready()).toBe('200 ready');
});
