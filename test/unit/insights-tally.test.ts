import { expect, test } from 'vitest';
import { Picker, Sketch, SketchRoom } from '../../src/kv/insights/sketch.js';
import { Chance } from '../sim/chance.js';

function roomOf(bytes: number) {
  const chance = new Chance(1);
  return new SketchRoom({ random: () => chance.next() }, bytes);
}

function sumOf(sketch: Sketch, prefix: string) {
  return [...sketch.entries()].reduce((sum, [id, [count]]) => sum + (id.startsWith(prefix) ? count : 0), 0);
}

test('long keys in any number stay within the room, which all comes back', () => {
  const room = roomOf(100_000);
  const sketches = Array.from({ length: 20 }, () => new Sketch(room, 1));
  let most = 0;
  for (let at = 0; at < 100_000; at++) {
    const sketch = sketches[at % sketches.length];
    sketch.add(String(at).padEnd(1000, '.'), 0, 1);
    most = Math.max(most, room.bytes);
  }
  const kept = sketches.flatMap((sketch) => [...sketch.entries()]);
  expect(most).toBeLessThanOrEqual(100_000);
  expect(kept.length).toBeGreaterThan(10);
  expect(kept.length).toBeLessThan(50);
  for (const sketch of [...sketches, ...sketches]) sketch.rotate();
  expect(room.bytes).toBe(0);
});

test('few of many events are sampled, and a load that repeats itself is not mistaken', () => {
  const room = roomOf(1 << 20);
  const [sketch, picker] = [new Sketch(room, 1), new Picker(room.runtime)];
  let samples = 0;
  for (let at = 0; at < 4_000_000; at++) {
    if (--picker.left > 0) continue;
    sketch.add(at % 4 === 0 ? 'quarter' : 'rest', 0, picker.pick(sketch.wantedWeight));
    samples++;
  }
  expect(samples).toBeLessThan(40_000);
  expect(sketch.totals()[0] / 4_000_000).toBeCloseTo(1, 1);
  expect(sumOf(sketch, 'quarter') / 1_000_000).toBeCloseTo(1, 1);
});

test('weights of either sign keep their sums', () => {
  const sketch = new Sketch(roomOf(1 << 20), 1);
  for (let at = 0; at < 60_000; at++) sketch.add(`${at % 3 ? 'gain' : 'loss'}${at}`, 0, at % 3 ? 4 : -4);
  expect(sketch.stride).toBeGreaterThan(4);
  expect(Math.abs(sumOf(sketch, 'gain') / 160_000 - 1)).toBeLessThan(0.1);
  expect(Math.abs(sumOf(sketch, 'loss') / -80_000 - 1)).toBeLessThan(0.1);
});
