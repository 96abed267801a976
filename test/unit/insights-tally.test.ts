import { expect, test } from 'vitest';
import { Picker, Tally, TallyRoom } from '../../src/kv/insights/tally.js';
import { Chance } from '../sim/chance.js';

function roomOf(bytes: number) {
  const chance = new Chance(1);
  return new TallyRoom({ random: () => chance.next() }, bytes);
}

function sumOf(tally: Tally, prefix: string) {
  return [...tally.entries()].reduce((sum, [id, [count]]) => sum + (id.startsWith(prefix) ? count : 0), 0);
}

test('long keys in any number stay within the room, which all comes back', () => {
  const room = roomOf(100_000);
  const tallies = Array.from({ length: 20 }, () => new Tally(room, 1));
  let most = 0;
  for (let at = 0; at < 100_000; at++) {
    const tally = tallies[at % tallies.length];
    tally.add(String(at).padEnd(1000, '.'), 0, 1);
    most = Math.max(most, room.bytes);
  }
  const kept = tallies.flatMap((tally) => [...tally.entries()]);
  expect(most).toBeLessThanOrEqual(100_000);
  expect(kept.length).toBeGreaterThan(10);
  expect(kept.length).toBeLessThan(50);
  for (const tally of [...tallies, ...tallies]) tally.rotate();
  expect(room.bytes).toBe(0);
});

test('few of many events are sampled, and a load that repeats itself is not mistaken', () => {
  const room = roomOf(1 << 20);
  const [tally, picker] = [new Tally(room, 1), new Picker(room.runtime)];
  let samples = 0;
  for (let at = 0; at < 4_000_000; at++) {
    if (--picker.left > 0) continue;
    tally.add(at % 4 === 0 ? 'quarter' : 'rest', 0, picker.pick(tally.wantedWeight));
    samples++;
  }
  expect(samples).toBeLessThan(40_000);
  expect(tally.totals()[0] / 4_000_000).toBeCloseTo(1, 1);
  expect(sumOf(tally, 'quarter') / 1_000_000).toBeCloseTo(1, 1);
});

test('weights of either sign keep their sums', () => {
  const tally = new Tally(roomOf(1 << 20), 1);
  for (let at = 0; at < 60_000; at++) tally.add(`${at % 3 ? 'gain' : 'loss'}${at}`, 0, at % 3 ? 4 : -4);
  expect(tally.stride).toBeGreaterThan(4);
  expect(Math.abs(sumOf(tally, 'gain') / 160_000 - 1)).toBeLessThan(0.1);
  expect(Math.abs(sumOf(tally, 'loss') / -80_000 - 1)).toBeLessThan(0.1);
});
