// Writes the figures into the manual, as tables and a chart.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { BURST_TITLES, type BurstRow, burstCells } from './burst-results.js';
import { cellsOf, number, type Row, targetText, verdict } from './results.js';

const PAGE = 'docs/internals/performance.md';
const FIGURES = /(<!-- figures: .*-->\n)[\s\S]*(<!-- end of figures -->)/;
const CHART = { width: 860, top: 64, rowHeight: 30, barsLeft: 420, targetWidth: 130, marginMax: 2 };

const RATIO_TITLES = ['Row', 'Work', 'Ratio', 'Target', 'Server', 'Figure', 'p50', 'p99', 'CPU a request', 'Resident'];

/** The cells of a row's lines, by the row's name. The page is their only store. */
type Lines = Map<string, string[][]>;

function table(titles: string[], rows: Lines, order: readonly string[]): string {
  const lines = order.flatMap((name) =>
    (rows.get(name) ?? []).map((cells, at) => [at === 0 ? `\`${name}\`` : '', ...cells]),
  );
  return [titles, titles.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

function linesIn(text = ''): Lines {
  const rows: Lines = new Map();
  let lines: string[][] = [];
  for (const line of text.split('\n').slice(2)) {
    const [name, ...cells] = line
      .split('|')
      .slice(1, -1)
      .map((cell) => cell.trim());
    if (name) {
      lines = [];
      rows.set(name.slice(1, -1), lines);
    }
    lines.push(cells);
  }
  return rows;
}

function ratioLines(row: Row): string[][] {
  return [
    [row.label, `**${number(row.ratio)} ×**`, `${targetText(row)}, ${verdict(row)}`, ...cellsOf(row.subject, row.unit)],
    [row.note ?? '', '', '', ...cellsOf(row.yardstick, row.unit)],
  ];
}

function barOf([[label, ratio, target, , value], [, , , yardstick]]: string[][]): Record<
  'label' | 'yardstick' | 'figure' | 'verdict',
  string
> & { margin: number } {
  const numberIn = (text: string): number => Number(/[\d.]+/.exec(text.replaceAll(',', ''))?.[0]);
  const figure = target.includes('×') ? ratio.replaceAll('*', '') : value;
  const share = numberIn(figure) / numberIn(target);
  return {
    label,
    yardstick,
    figure,
    verdict: target.split(', ')[1],
    margin: target.startsWith('≤') ? 1 / share : share,
  };
}

/** It brings its own background, because an image cannot know the theme of the page around it. */
function chart(rows: readonly string[][][]): string {
  const { width, top, rowHeight, barsLeft, targetWidth, marginMax } = CHART;
  const [bottom, targetX] = [top + rows.length * rowHeight, barsLeft + targetWidth];
  const bars = rows.map(barOf).map((row, index) => {
    const y = top + index * rowHeight;
    const length = Math.round(Math.min(row.margin, marginMax) * targetWidth);
    return `<text x="${barsLeft - 12}" y="${y + 19}" text-anchor="end">${row.label} <tspan class="faint">/ ${row.yardstick}</tspan></text>
<rect class="${row.verdict}" x="${barsLeft}" y="${y + 6}" width="${length}" height="18" rx="2"/>
<text x="${barsLeft + Math.max(length, targetWidth) + 8}" y="${y + 19}">${row.figure} <tspan class="faint">${row.verdict}</tspan></text>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${bottom + 16}" role="img" font-family="system-ui, sans-serif" font-size="13">
<title>Each result against its target</title>
<style>
.page { fill: #fff } text { fill: #1f2328 } .faint { fill: #59636e } line { stroke: #1f2328 }
.met { fill: #2f81f7 } .missed { fill: #d9822b }
@media (prefers-color-scheme: dark) {
  .page { fill: #0d1117 } text { fill: #e6edf3 } .faint { fill: #9198a1 } line { stroke: #e6edf3 }
}
</style>
<rect class="page" width="100%" height="100%" rx="6"/>
<text x="16" y="28" font-size="16" font-weight="600">Each result against its target</text>
<text class="faint" x="16" y="48">Longer is better. Bars end at twice the target.</text>
${bars.join('\n')}
<line x1="${targetX}" x2="${targetX}" y1="${top - 4}" y2="${bottom + 4}" stroke-dasharray="4 3"/>
<text x="${targetX}" y="${top - 10}" text-anchor="middle">target</text>
</svg>
`;
}

/** The figures on the page stay, except for the rows that are given. `order` has the names of all rows. */
export function publish(
  rows: ReadonlyMap<string, Row>,
  burstRows: ReadonlyMap<string, BurstRow>,
  conditions: string,
  order: readonly string[],
): void {
  const page = readFileSync(PAGE, 'utf8');
  const [old] = FIGURES.exec(page) ?? [];
  if (old === undefined) throw new Error(`${PAGE} has lost the markers around its figures`);
  const [ratios, bursts] = [0, 1].map((at) => linesIn(old.split('\n\n').filter((part) => part.startsWith('|'))[at]));
  for (const [name, row] of rows) ratios.set(name, ratioLines(row));
  for (const [name, row] of burstRows) bursts.set(name, [burstCells(row)]);
  const figures = [
    '![Each result against its target](performance.svg)',
    conditions,
    table(RATIO_TITLES, ratios, order),
    'Three full nodes of 256 MiB, with [all load on one](#bursts-and-overload):',
    table(['Row', ...BURST_TITLES], bursts, order),
  ].join('\n\n');
  writeFileSync(
    'docs/internals/performance.svg',
    chart(order.map((name) => ratios.get(name)).filter((lines) => lines !== undefined)),
  );
  writeFileSync(
    PAGE,
    page.replace(FIGURES, (_all, start, end) => `${start}\n${figures}\n\n${end}`),
  );
  execFileSync('node_modules/.bin/biome', ['format', '--write', PAGE]);
  console.log(`\nWrote ${PAGE} and its chart`);
}

export const isPublishedUnder = (conditions: string): boolean => readFileSync(PAGE, 'utf8').includes(conditions);
