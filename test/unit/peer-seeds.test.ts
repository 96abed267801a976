import { expect, test, vi } from 'vitest';
import { createSeedResolver, resolveSeeds } from '../../src/net/peer/seeds.js';

const v4 = (address: string) => ({ address, family: 4 });
const v6 = (address: string) => ({ address, family: 6 });

test('a name becomes all its addresses of one family, and anything else stays', async () => {
  const zone = new Map([
    ['both', [v6('fd00::1'), v4('10.0.0.2'), v4('10.0.0.1')]],
    ['six', [v6('fd00::2')]],
  ]);
  const resolve = createSeedResolver(async (name) => zone.get(name) ?? Promise.reject(new Error('ENOTFOUND')), 5000);
  expect(await resolve(['both:1', 'six:2', 'gone:3', '10.0.0.1:1', '[::1]:4', 'no port'])).toEqual([
    '10.0.0.1:1',
    '10.0.0.2:1',
    '[fd00::2]:2',
    'gone:3',
    '[::1]:4',
    'no port',
  ]);
});

test('a slow name is given up on, and not asked for again until its look-up ends', async () => {
  let answer = (_: ReturnType<typeof v4>[]) => {};
  const lookUp = vi.fn(async () => [v4('10.0.0.9')]);
  lookUp.mockReturnValueOnce(
    new Promise((resolve) => {
      answer = resolve;
    }),
  );
  const resolve = createSeedResolver(lookUp, 20);
  expect(await resolve(['slow:1', 'slow:2'])).toEqual(['slow:1', 'slow:2']);
  expect(await resolve(['slow:1'])).toEqual(['slow:1']);
  expect(lookUp).toHaveBeenCalledOnce();
  answer([]);
  await vi.waitFor(async () => expect(await resolve(['slow:1'])).toEqual(['10.0.0.9:1']));
});

test("the system's resolver is used", async () => {
  expect(await resolveSeeds(['localhost:7946'])).toContain('127.0.0.1:7946');
});
