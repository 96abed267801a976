import { expect, test } from 'vitest';
import { NO_COUNTS, randomRun } from './random-run.js';

/** A cluster that only ever missed or refused would break no promise. */
const COUNTS_MIN: Partial<typeof NO_COUNTS> = {
  hits: 15_000,
  localReads: 7000,
  nearReads: 1500,
  retiredInAbsence: 1,
  restores: 6,
  keyListings: 500,
  keysListed: 5000,
  keysOwed: 1000,
  artifactsWhole: 2000,
  artifactsNewest: 2000,
  artifactChanges: 500,
  artifactLocks: 30,
  artifactListings: 150,
};

test('100 random runs break no promise, and recover', async () => {
  const total = { ...NO_COUNTS };
  for (let seed = 1; seed <= 100; seed++) {
    const { counts, ...outcome } = await randomRun(seed);
    expect({ seed, ...outcome }).toEqual({ seed, violations: [], failure: undefined });
    for (const [name, count] of Object.entries(counts)) total[name] += count;
  }
  for (const [name, least] of Object.entries(COUNTS_MIN)) expect(total[name], name).toBeGreaterThanOrEqual(least);
});

test('a seed replays exactly', async () => {
  const traces = [[], []];
  for (const trace of traces) await randomRun(7, { trace: (line) => trace.push(line) });
  expect(traces[0].length).toBeGreaterThan(500);
  expect(traces[1]).toEqual(traces[0]);
});
