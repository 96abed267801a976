// Writes the figures into the manual, as tables and a chart. The benchmark's own targets stay out of it.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { PEAK_RATIO_MAX, percent } from './burst-results.js';
import { CHART_TITLE, chartOf } from './chart.js';
import { type Burst, type Comparison, type Figures, isRate, type Measured, updated } from './figures.js';
import { number } from './results.js';

export const PAGE = 'docs/internals/performance.md';
export const CHART = 'docs/internals/performance.svg';
const STORE = 'bench/figures.json';
const MARKED = /(<!-- figures: .*-->\n)[\s\S]*(<!-- end of figures -->)/;

export const publishedFigures = (): Figures => JSON.parse(readFileSync(STORE, 'utf8'));

const table = (titles: string[], lines: string[][]): string =>
  [titles, titles.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`).join('\n');

function comparisonCells({ label, unit, subject, yardstick, ratio }: Comparison): string[] {
  const amount = (value: number): string => `${number(value)}${unit === 'a second' ? '/s' : ` ${unit}`}`;
  return [label, amount(subject.value), `${yardstick.name}: ${amount(yardstick.value)}`, `**${number(ratio)}**`];
}

function burstCells({ label, peakRatio, servedShare, refusedShare, p99Ms, troubles }: Burst): string[] {
  const peak = peakRatio.toFixed(2);
  const refused = refusedShare > 0 ? [`${percent(refusedShare)} refused`] : [];
  return [
    label,
    peakRatio > PEAK_RATIO_MAX ? `**${peak}, over the bound**` : peak,
    [percent(servedShare), ...refused, ...troubles.map((trouble) => `**${trouble}**`)].join(', '),
    number(p99Ms),
  ];
}

/** `page` with the figures between its markers. */
export function pageWith(page: string, { conditions, comparisons, bursts }: Figures): string {
  if (!MARKED.test(page)) throw new Error(`${PAGE} has lost the markers around its figures`);
  const all = Object.values(comparisons);
  const compared = (rows: Comparison[]): string =>
    table(['Work', 'shoal', 'Compared with', 'Ratio'], rows.map(comparisonCells));
  const figures = [
    `![${CHART_TITLE}](performance.svg)`,
    conditions,
    '## Rates',
    compared(all.filter(isRate)),
    '## Memory and delays',
    'Here less is better.',
    compared(all.filter((row) => !isRate(row))),
    '## Bursts and overload',
    `Each load hits one of three full nodes of 256 MiB. Peak memory should stay within ${PEAK_RATIO_MAX} times that setting.`,
    table(['Load', 'Peak ÷ setting', 'Served', 'p99 in ms'], Object.values(bursts).map(burstCells)),
  ].join('\n\n');
  return page.replace(MARKED, (_all, start, end) => `${start}\n${figures}\n\n${end}`);
}

export const chartWith = ({ comparisons }: Figures): string => chartOf(Object.values(comparisons).filter(isRate));

/** The published figures stay, except for the rows that were measured. `order` has the names of all rows. */
export function publish(measured: Measured, order: readonly string[]): void {
  const figures = updated(publishedFigures(), measured, order);
  // First, so that a page without its markers does not cost the figures of a long run.
  writeFileSync(STORE, JSON.stringify(figures, null, 2));
  writeFileSync(CHART, chartWith(figures));
  writeFileSync(PAGE, pageWith(readFileSync(PAGE, 'utf8'), figures));
  execFileSync('node_modules/.bin/biome', ['format', '--write', PAGE, STORE]);
  console.log(`\nWrote ${PAGE}, its chart and ${STORE}`);
}
