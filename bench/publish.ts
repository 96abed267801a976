// Writes the figures into the manual, as tables and a chart.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { BURST_TITLES, type BurstRow, burstCells } from './burst-results.js';
import { cellsOf, margin, number, type Row, targetText, verdict } from './results.js';

const PAGE = 'docs/performance.md';
const FIGURES = /(<!-- figures: .*-->\n)[\s\S]*(<!-- end of figures -->)/;
const CHART = { width: 860, top: 64, rowHeight: 30, barsLeft: 420, targetWidth: 130, marginMax: 2 };

function table(titles: string[], lines: string[][]): string {
  return [titles, titles.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

function ratioTable(rows: readonly Row[]): string {
  const titles = ['Work', 'Ratio', 'Target', 'Server', 'Figure', 'p50', 'p99', 'CPU a request', 'Resident'];
  const lines = rows.flatMap((row) => [
    [row.label, `**${number(row.ratio)} ×**`, `${targetText(row)}, ${verdict(row)}`, ...cellsOf(row.subject, row.unit)],
    [row.note ?? '', '', '', ...cellsOf(row.yardstick, row.unit)],
  ]);
  return table(titles, lines);
}

/** It brings its own background, because an image cannot know the theme of the page around it. */
function chart(rows: readonly Row[]): string {
  const { width, top, rowHeight, barsLeft, targetWidth, marginMax } = CHART;
  const [bottom, targetX] = [top + rows.length * rowHeight, barsLeft + targetWidth];
  const bars = rows.map((row, index) => {
    const y = top + index * rowHeight;
    const length = Math.round(Math.min(margin(row), marginMax) * targetWidth);
    const figure = row.target.onValue ? `${number(row.subject.value)} ${row.unit}` : `${number(row.ratio)} ×`;
    return `<text x="${barsLeft - 12}" y="${y + 19}" text-anchor="end">${row.label} <tspan class="faint">/ ${row.yardstick.name}</tspan></text>
<rect class="${verdict(row)}" x="${barsLeft}" y="${y + 6}" width="${length}" height="18" rx="2"/>
<text x="${barsLeft + Math.max(length, targetWidth) + 8}" y="${y + 19}">${figure} <tspan class="faint">${verdict(row)}</tspan></text>`;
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

export function publish(rows: readonly Row[], burstRows: readonly BurstRow[], conditions: string): void {
  const page = readFileSync(PAGE, 'utf8');
  if (!FIGURES.test(page)) throw new Error(`${PAGE} has lost the markers around its figures`);
  const figures = [
    '![Each result against its target](performance.svg)',
    conditions,
    ratioTable(rows),
    'Three full nodes of 256 MiB, with [all load on one](#bursts-and-overload):',
    table(BURST_TITLES, burstRows.map(burstCells)),
  ].join('\n\n');
  writeFileSync('docs/performance.svg', chart(rows));
  writeFileSync(
    PAGE,
    page.replace(FIGURES, (_all, start, end) => `${start}\n${figures}\n\n${end}`),
  );
  execFileSync('node_modules/.bin/biome', ['format', '--write', PAGE]);
  console.log(`\nWrote ${PAGE} and its chart`);
}
