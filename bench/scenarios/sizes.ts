import { type Kind, mixedThroughLru, mixedThroughStore } from '../../test/support/mixed-replay.js';
import type { Scenario } from '../scenario.js';

const MINUTE_MS = 60_000;
const LOAD = { requests: 600_000, perSecond: 500 };
const BUDGETS_MIB = [16, 64, 256];
const SHOP: readonly Kind[] = [
  { name: 'counter', share: 0.2, keyCount: 50_000, bytesMin: 4, ttlMs: MINUTE_MS },
  { name: 'login', share: 0.4, keyCount: 100_000, bytesMin: 150, ttlMs: 30 * MINUTE_MS },
  { name: 'row', share: 0.3, keyCount: 50_000, bytesMin: 1500, ttlMs: 5 * MINUTE_MS },
  { name: 'page', share: 0.099, keyCount: 10_000, bytesMin: 25_000, ttlMs: 10 * MINUTE_MS },
  { name: 'report', share: 0.001, keyCount: 500, bytesMin: 500_000, ttlMs: Infinity },
];
const CRAWLER: Kind = { name: 'crawled', share: 0.05, keyCount: Infinity, bytesMin: 25_000, ttlMs: 10 * MINUTE_MS };
const WORKLOADS = {
  shop: SHOP,
  'shop and crawler': [CRAWLER, ...SHOP.map((kind) => ({ ...kind, share: kind.share * (1 - CRAWLER.share) }))],
};

const beside = (own: number, lru: number): string =>
  `${own.toFixed(1)}%   LRU ${lru.toFixed(1)}%   ratio ${(own / lru).toFixed(2)}`;

export const sizes: Scenario = {
  name: 'sizes',
  about: 'Misses against those of LRU, on made-up traffic with mixed sizes and TTLs.',
  onlyByName: true,
  async run({ report }) {
    for (const [name, kinds] of Object.entries(WORKLOADS)) {
      for (const mebibytes of BUDGETS_MIB) {
        const load = { ...LOAD, kinds, maxBytes: mebibytes * 2 ** 20 };
        const [own, lru] = [mixedThroughStore(load), mixedThroughLru(load)];
        const label = `${name} in ${mebibytes} MiB`;
        report(
          label,
          `misses ${beside(own.missPercent, lru.missPercent)}   ` +
            `bytes missed ${beside(own.byteMissPercent, lru.byteMissPercent)}`,
        );
        if (own.missPercent > lru.missPercent) throw new Error(`${label}: the store misses more than LRU`);
      }
    }
  },
};
