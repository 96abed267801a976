// Each of the soak's checks passes a cache that behaves, and fails one that does not.
import { afterEach, describe, expect, test, vi } from 'vitest';
import { Artifacts } from '../soak/artifacts.js';
import { BURSTS, checkBurst } from '../soak/bursts.js';
import type { Caller } from '../soak/callers.js';
import { Calls, Tally } from '../soak/calls.js';
import { Chance } from '../soak/chance.js';
import { COUNTER_BASE, Counter, checkEvictions, type Outcome } from '../soak/counter.js';
import { Counters } from '../soak/counters.js';
import { Report } from '../soak/report.js';
import { checkRestart } from '../soak/restart.js';
import { REQUIRED, type Total, Totals } from '../soak/totals.js';
import { Values } from '../soak/values.js';
import { Tally as BurstTally } from '../support/burst/tally.js';
import type { TestNode } from '../support/cluster.js';

afterEach(() => {
  vi.restoreAllMocks();
});

/** A run of one caller, whose cache is a map. */
function setUp(node?: TestNode) {
  const kinds = new Set<string>();
  const findings = { totals: new Totals(), fail: (problem: string) => void kinds.add(problem.split(':')[0]) };
  const map = new Map<string, string>();
  const caller: Caller = {
    way: 'HTTP',
    node,
    isConnected: () => true,
    get: async (key) => map.get(key),
    set: async (key, value) => map.set(key, value),
    delete: async (key) => map.delete(key),
    increment: async (key) => Number(map.set(key, String(Number(map.get(key) ?? 0) + 1)).get(key)),
    async purge(prefix) {
      for (const key of map.keys()) if (key.startsWith(prefix)) map.delete(key);
    },
    isRefusal: ({ message }) => message === 'refused',
  };
  const calls = new Calls();
  return { findings, map, caller, calls, values: new Values(calls, findings), problems: () => [...kinds].sort() };
}

describe('a counter', () => {
  const at = (count: number) => COUNTER_BASE + count;

  // The increments of an inner list overlap. The last number is the final read.
  test.each<[string, Outcome[][], number, string[]]>([
    ['answers that overtake each other', [[at(2), at(1)], [at(3)]], at(3), []],
    ['an unknown increment that counted', [['unknown'], [at(2)]], at(2), []],
    ['one that did not', [['unknown'], [at(1)]], at(1), []],
    ['one that counted late', [['unknown'], [at(1)]], at(2), []],
    ['an eviction', [[at(1)], [1, at(2)], [2]], 2, []],
    ['one number twice', [[at(1), at(1)]], at(1), ['two increments gave one number']],
    ['a step back', [['unknown'], [at(2)], [at(1)]], at(2), ['a counter lost an increment']],
    ['an end below the acknowledged', [[at(1)], [at(2)]], at(1), ['a counter lost an increment']],
    ['an increment that ran twice', [[at(1)], [at(3)]], at(3), ['a counter gained an increment']],
    ['a refused one that counted', [[at(1)], ['refused']], at(2), ['a counter gained an increment']],
    ['an unknown one that counted twice', [['unknown']], at(2), ['a counter gained an increment']],
    ['a return after an eviction', [[at(1)], [1], [at(2)]], at(2), ['a counter came back after its eviction']],
    ['an end that is no number', [[at(1)]], Number.NaN, ['a counter lost an increment']],
  ])('with %s', (_, rounds, last, expected) => {
    const { findings, problems } = setUp();
    const counter = new Counter('n', findings);
    for (const round of rounds) {
      const ends = round.map(() => counter.begin());
      for (const [index, end] of ends.entries()) end(round[index]);
    }
    counter.settle(last);
    expect(problems()).toEqual(expected);
  });

  test.each([
    [Infinity, []],
    [50, ['counters in use were lost']],
  ])('in a cache that is emptied every %d steps', async (steps, expected) => {
    const { caller, calls, findings, map, problems } = setUp();
    const counters = new Counters(caller, calls, findings);
    for (let step = 1; step <= 300; step++) {
      await counters.increment(0, [caller, caller]);
      if (step % steps === 0) map.clear();
    }
    await counters.settleAll();
    checkEvictions(findings);
    expect([problems(), findings.totals.of('HTTP increments') > 500]).toEqual([expected, true]);
  });
});

test.each<[string, (old: string, now: string) => string | undefined, string[]]>([
  ['the newest value', (_, now) => now, []],
  ['a miss', () => undefined, []],
  ['the value before', (old) => old, ['stale read']],
  ['a part of the value', (_, now) => now.slice(0, -1), ['damaged value']],
])('a read of %s', async (_, answer, expected) => {
  const { values, caller, map, problems } = setUp();
  await values.write(caller, 'k', 50);
  const old = map.get('k') as string;
  await values.write(caller, 'k', 50);
  await values.read({ ...caller, way: 'ioredis', get: async () => answer(old, map.get('k') as string) }, 'k');
  values.check();
  expect(problems()).toEqual(expected);
});

test('only a hit that the client counts as near is one', async () => {
  const { values, caller, calls } = setUp();
  await values.write(caller, 'k', 50);
  let nearHits = 0;
  expect(await values.read({ ...caller, nearHits: () => 0 }, 'k')).toBe('hit');
  expect(await values.read({ ...caller, nearHits: () => nearHits++ }, 'k')).toBe('near');
  expect(calls.tally).toMatchObject({ hits: 2, nearHits: 1 });
});

test.each([
  [0, []],
  [1, ['damaged artifact']],
])('a download that lacks %i bytes', async (lacking, expected) => {
  let stored: Buffer;
  async function request(_path: string, { body = stored }) {
    stored = body;
    return { status: 200, body: body.subarray(lacking) };
  }
  const { caller, calls, findings, problems } = setUp({ request } as unknown as TestNode);
  const artifacts = new Artifacts(new Chance('1'), calls, findings);
  await artifacts.upload(caller);
  await artifacts.download(caller);
  expect([problems(), calls.tally.artifactHits]).toEqual([expected, 1]);
});

test.each([
  ['all', []],
  ['nothing', ['values did not outlast a restart']],
  ['the first value of each key', ['stale read']],
])('a restart that brings back %s', async (what, expected) => {
  const { values, caller, map, findings, problems } = setUp();
  const first = new Map<string, string>();
  function set(key: string, value: string) {
    if (!first.has(key)) first.set(key, value);
    return caller.set(key, value);
  }
  await checkRestart(values, [{ ...caller, set }], findings, async () => {
    if (what === 'nothing') map.clear();
    else if (what !== 'all') for (const [key, value] of first) map.set(key, value);
  });
  values.check();
  expect(problems()).toEqual(expected);
});

test.each([
  [10, [], []],
  [10, ['k (404)'], []],
  [9, [], ['a burst was not served']],
  [10, ['k (200)'], ["a burst's write does not show"]],
])('a burst with %i of 10 items served, and %j not read back', (served, lost, expected) => {
  const { findings, problems } = setUp();
  checkBurst(BURSTS[0][0], Object.assign(new BurstTally(), { items: 10, served }), { probed: 10, lost }, findings);
  expect(problems()).toEqual(expected);
});

describe('an error', () => {
  const [faulty, healthy] = [{ id: 'faulty' }, { id: 'healthy' }] as TestNode[];

  test.each([
    ['at the faulty node', faulty, faulty, 'get', 'refused', true],
    ['at another', faulty, healthy, 'get', 'refused', false],
    ['in a restart', 'restart', healthy, 'get', 'refused', true],
    ['in a burst', 'burst', healthy, 'get', 'refused', false],
    ["of the client's read", faulty, undefined, 'get', 'unknown', false],
    ['of a write that it could have moved', faulty, undefined, 'set', 'refused', false],
    ['of one that it could not', faulty, undefined, 'set', 'unknown', true],
    ['of its increment in a burst', 'burst', undefined, 'increment', 'unknown', false],
  ] as const)('%s', async (_, trouble, node, verb, message, isExcused) => {
    const { calls, caller } = setUp(node);
    const failing = () => calls.make(caller, verb, () => Promise.reject(new Error(message)));
    await calls.during(trouble, failing);
    expect(calls.takeTally().errors).toHaveLength(isExcused ? 0 : 1);
    await failing();
    expect(calls.takeTally().errors).toHaveLength(1);
  });
});

describe('the verdict', () => {
  function passes({
    without,
    peakMiB = 320,
    tally = new Tally(),
  }: {
    without?: Total;
    peakMiB?: number;
    tally?: Tally;
  }) {
    vi.spyOn(console, 'log').mockImplementation(() => {});
    const report = new Report();
    for (const name of REQUIRED) if (name !== without) report.totals.add(name);
    report.noteProcess(1, peakMiB, 1);
    report.endMinute(tally);
    return report.summarize();
  }

  test('needs every kind of traffic and fault', () => {
    expect(passes({})).toBe(true);
    expect(REQUIRED.filter((without) => passes({ without }))).toEqual([]);
  });

  test('needs memory that was measured and within the budget, and no error', () => {
    expect([passes({ peakMiB: 321 }), passes({ peakMiB: 0 })]).toEqual([false, false]);
    expect(passes({ tally: Object.assign(new Tally(), { errors: ['refused'] }) })).toBe(false);
  });
});
