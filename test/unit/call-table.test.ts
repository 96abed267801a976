import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CallTable } from '../../src/net/peer/call-table.js';

test('calls are found by ids that never repeat, however long some stay open', () => {
  const steps = fc.array(fc.option(fc.nat(), { freq: 2 }), { maxLength: 400, size: 'max' });
  const property = fc.property(steps, fc.nat(40), fc.constantFrom(0, 2 ** 30 - 50), (takes, lingering, lastId) => {
    const table = Object.assign(new CallTable(), { lastId });
    const [open, ended] = [[], []];
    for (const take of [...Array(lingering).fill(null), ...takes]) {
      if (take === null || open.length <= lingering) {
        const id = table.nextId();
        expect([...open, ...ended].some((call) => call.id === id)).toBe(false);
        open.push({ id });
        table.add(open.at(-1));
      } else {
        ended.push(...open.splice(lingering + (take % (open.length - lingering)), 1));
        expect(table.take(ended.at(-1).id)).toBe(ended.at(-1));
      }
    }
    expect(ended.filter(({ id }) => table.take(id))).toEqual([]);
    expect(table.size).toBe(open.length);
    expect(table.takeAll(({ id }) => id % 2 === 0)).toEqual(open.filter(({ id }) => id % 2 === 0));
    expect(table.takeAll(() => true)).toEqual(open.filter(({ id }) => id % 2 === 1));
    expect(table.size).toBe(0);
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});
