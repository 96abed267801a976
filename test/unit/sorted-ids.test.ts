import { expect, test } from 'vitest';
import { SortedIds } from '../../src/kv/near/sorted-ids.js';

test('it finds the ids of every prefix as it grows, empties and grows again', () => {
  const sorted = new SortedIds();
  const model = new Set<string>();
  const all = Array.from({ length: 1500 }, (_, at) => `v\0${at.toString(4).replaceAll('3', '😀')}`);
  // Each stride visits every id once, in its own order, and so adds all or deletes all.
  for (const stride of [7, 611, 1, 1499, 1499, 1]) {
    for (let step = 0; step < all.length; step++) {
      const id = all[(step * stride) % all.length];
      if (model.delete(id)) sorted.delete(id);
      else {
        model.add(id);
        sorted.add(id);
      }
      if (step % 50 !== 49) continue;
      for (const prefix of ['u', 'v\0', 'v\x001', 'v\0😀', id, id.slice(0, -1), `${id}0`, 'w']) {
        expect(sorted.startingWith(prefix)).toEqual([...model].filter((each) => each.startsWith(prefix)).sort());
      }
    }
  }
});
