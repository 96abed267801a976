import { expect, test } from 'vitest';
import type { Runtime } from '../../src/base/runtime.js';
import type { Contacts } from '../../src/cluster/membership/contacts.js';
import { Seeds } from '../../src/cluster/membership/seeds.js';
import { LEASE_WAIT_MS } from '../../src/cluster/timing.js';
import type { Member } from '../../src/cluster/types.js';

test('a seed that falls silent, as a busy founder does, is waited for before another node founds', async () => {
  let nowMs = 0;
  const silent = new Set<string>();
  const at = (address: string) => ({ reachable: !silent.has(address), status: { member: { address } } });
  const contacts = { at, want: at } as unknown as Contacts;
  const seeds = new Seeds({ nowMs: () => nowMs } as Runtime, contacts, async () => ['a', 'b', 'c']);
  const self = { address: 'b' } as Member;
  seeds.tick(self, false);
  await new Promise(setImmediate);
  seeds.tick(self, false);

  nowMs = LEASE_WAIT_MS;
  silent.add('a');
  expect(seeds.allowFounding(self)).toBe(false);
  nowMs += LEASE_WAIT_MS;
  expect(seeds.allowFounding(self)).toBe(true);
});
