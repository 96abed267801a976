import { expect, test } from 'vitest';
import { randomRun } from './random-run.js';

test('100 random runs read nothing stale, and recover', async () => {
  let hits = 0;
  let localReads = 0;
  let nearReads = 0;
  let retirements = 0;
  let restores = 0;
  for (let seed = 1; seed <= 100; seed++) {
    const report = await randomRun(seed);
    expect({ seed, ...report }).toMatchObject({ seed, violations: [], failure: undefined });
    hits += report.hits;
    retirements += Number(report.retiredInAbsence);
    localReads += report.localReads;
    nearReads += report.nearReads;
    restores += report.restores;
  }
  // A cluster that only ever missed would pass the check above.
  expect(hits).toBeGreaterThan(15_000);
  expect(retirements).toBeGreaterThan(0);
  expect(localReads).toBeGreaterThan(7000);
  expect(nearReads).toBeGreaterThan(1500);
  expect(restores).toBeGreaterThan(5);
});

test('a seed replays exactly', async () => {
  const traces = [[], []];
  for (const trace of traces) await randomRun(7, { trace: (line) => trace.push(line) });
  expect(traces[0].length).toBeGreaterThan(500);
  expect(traces[1]).toEqual(traces[0]);
});
