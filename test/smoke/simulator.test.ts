// test/sim/seeds.test.ts has the first hundred seeds, and `npm run sim` takes any.
import { expect, test } from 'vitest';
import { randomRun } from '../sim/random-run.js';

test.each([101, 102, 103, 104, 105])('the random run of seed %i breaks no promise', async (seed) => {
  expect(await randomRun(seed)).toMatchObject({ violations: [], failure: undefined });
});
