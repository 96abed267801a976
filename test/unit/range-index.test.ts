import { expect, test, vi } from 'vitest';
import { hashId } from '../../src/base/ids.js';
import { Records } from '../../src/store/records.js';
import { createStore } from '../../src/store/store.js';
import { Chance } from '../sim/chance.js';
import { StoreClock } from '../support/store-clock.js';

const STAMP = { version: 1, origin: 'a', deadlineMs: Infinity };
const numbered = (count: number, prefix: string) =>
  Array.from({ length: count }, (_, n) => `v\0${prefix}${String(n).padStart(6, '0')}`);

function storeOf(ids: string[]) {
  const { values } = createStore({ runtime: new StoreClock(), maxBytes: 64 << 20, partitionCount: 64, ghostMs: 0 });
  const held = new Set<string>();
  function put(id: string, bytes = 1) {
    values.put(id, STAMP, new Uint8Array(bytes), true);
    held.add(id);
  }
  function forget(id: string) {
    values.forget(id);
    held.delete(id);
  }
  /** The ids from `from` on, each range sorted by itself. It gives up after `stepsMax` steps. */
  function read(from = '', stepsMax = Infinity) {
    const [ids, range]: string[][] = [[], []];
    let steps = 0;
    for (const _ of values.scanInOrder(from, (id) => range.push(id))) {
      if (range.length > 1000) throw new Error('a range is too long');
      ids.push(...range.splice(0).sort());
      if (++steps === stepsMax) break;
    }
    return [...ids, ...range.sort()].filter((id) => id >= from);
  }
  for (const id of ids) put(id);
  return { held, put, forget, read };
}

test('ids come in order and once, while records come, move and go, and readers give up anywhere', () => {
  const chance = new Chance(1);
  const ids = numbered(12_000, 'k');
  const { held, put, forget, read } = storeOf(ids.slice(0, 8000));
  for (let round = 0; round < 120; round++) {
    for (let change = 0; change < 100; change++) {
      if (chance.next() < 0.4) forget(chance.pick(ids));
      else put(chance.pick(ids), chance.pick([1, 100, 300]));
    }
    const from = chance.pick(ids);
    if (round % 8 < 7) read(from, 1 + Math.floor(chance.next() * 150));
    else expect(read(from)).toEqual([...held].filter((id) => id >= from).sort());
  }
});

test('ids with one hash come once each, near each other or far apart', () => {
  const seen = new Map<number, string>();
  const twins: string[] = [];
  for (let n = 0; twins.length < 8; n++) {
    const id = `v\0${(Math.imul(n, 2654435761) >>> 0).toString(36)}`;
    const twin = seen.get(hashId(id));
    if (twin) twins.push(twin, id);
    seen.set(hashId(id), id);
  }
  for (const others of [[], [...seen.values()].slice(0, 5000)]) {
    const { held, put, forget, read } = storeOf([...others, ...twins.slice(0, 5)]);
    expect(read()).toEqual([...held].sort());
    for (const id of twins.slice(5)) put(id);
    forget(twins[0]);
    expect(read()).toEqual([...held].sort());
  }
});

test('a range into which all new ids fall is split, so that reading one stays cheap', () => {
  const { put, read } = storeOf(numbered(40_000, 'a'));
  read();
  const added = numbered(9000, 'z');
  for (const id of added) put(id);
  expect(read(added[0])).toEqual(added);
  const visits = vi.spyOn(Records.prototype, 'id');
  expect(read(added[4000], 1)[0]).toBe(added[4000]);
  expect(visits.mock.calls.length).toBeLessThan(1000);
  visits.mockRestore();
});
