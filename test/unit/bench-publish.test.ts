import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import type { BurstRow } from '../../bench/burst-results.js';
import { type Measured, updated } from '../../bench/figures.js';
import { CHART, chartWith, PAGE, pageWith, publishedFigures } from '../../bench/publish.js';
import type { Row } from '../../bench/results.js';
import { SETTING_BYTES } from '../support/burst/full-cluster.js';

const page = readFileSync(PAGE, 'utf8');
const published = publishedFigures();
const order = [...Object.keys(published.comparisons), ...Object.keys(published.bursts)];

/** Without the padding that the formatter gives to tables. */
const linesOf = (text: string) => text.replace(/ +/g, ' ').replace(/-{3,}/g, '---').split('\n');

function after(measured: Partial<Measured>) {
  const figures = updated(
    published,
    { conditions: published.conditions, rows: new Map(), burstRows: new Map(), ...measured },
    order,
  );
  const [before, now] = [page, pageWith(page, figures)].map(linesOf);
  expect(now).toHaveLength(before.length);
  return { figures, changedLines: now.filter((line, at) => line !== before[at]) };
}

test('the page and its chart show the stored figures', () => {
  expect(after({}).changedLines).toEqual([]);
  expect(readFileSync(CHART, 'utf8')).toBe(chartWith(published));
});

test('a row that is measured again replaces its own line and bar, and brings no target along', () => {
  const row: Row = {
    label: 'Writes <new>',
    unit: 'a second',
    subject: { name: 'shoal', value: 1234.56, residentBytes: 1 },
    yardstick: { name: 'a peer', value: 4938.2, residentBytes: 1 },
    ratio: 0.25004,
    target: { bound: 0.9 },
  };
  const { figures, changedLines } = after({ rows: new Map([['write', row]]) });
  expect(changedLines).toEqual(['| Writes <new> | 1,235/s | a peer: 4,938/s | **0.25** |']);
  expect(chartWith(figures)).toMatch(/Writes &lt;new>.*a peer.*\n<rect class="slower".*\n.*>0\.25 ×</);
  expect(JSON.stringify(figures) + chartWith(figures)).not.toMatch(/target|\bmet\b|missed/);
});

test('a burst that passes the memory bound, is refused or upsets the cluster says so', () => {
  const row = {
    label: 'A flood',
    health: { peakBytes: 1.3 * SETTING_BYTES, upsets: ['lost majority'] },
    tally: { servedShare: 0.75, refusedShare: 0.25, timeMs: () => 1500 },
    probed: 500,
    lost: ['a', 'b'],
  } as unknown as BurstRow;
  expect(after({ burstRows: new Map([['burst-put', row]]) }).changedLines).toEqual([
    '| A flood | **1.30, over the bound** | 75%, 25% refused, **lost majority**, **2 of 500 writes not read back** | 1,500 |',
  ]);
});

test('a page without its markers is refused', () => {
  expect(() => pageWith('# Performance\n', published)).toThrow('lost the markers');
});
