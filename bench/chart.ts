// Rates as bars to either side of a line that stands for the other server.
import type { Comparison } from './figures.js';
import { number } from './results.js';

export const CHART_TITLE = "shoal's rate, as a multiple of the one that it is compared with";

const CHART = { width: 900, top: 76, rowHeight: 26, labelsRight: 500, levelX: 670, doublingWidth: 34 };
/** Bars end here, to leave room for their figures. */
const RATIOS = { min: 1 / 8, max: 32 };

const escaped = (text: string): string => text.replaceAll('&', '&amp;').replaceAll('<', '&lt;');

function barOf({ label, yardstick, ratio }: Comparison, index: number): string {
  const { top, rowHeight, labelsRight, levelX, doublingWidth } = CHART;
  const y = top + index * rowHeight;
  const length = Math.round(Math.log2(Math.min(Math.max(ratio, RATIOS.min), RATIOS.max)) * doublingWidth);
  const [kind, figureX, anchor] = ratio < 1 ? ['slower', length - 6, 'end'] : ['faster', length + 6, 'start'];
  return `<text x="${labelsRight}" y="${y + 17}" text-anchor="end">${escaped(label)} <tspan class="faint">/ ${escaped(yardstick.name)}</tspan></text>
<rect class="${kind}" x="${levelX + Math.min(length, 0)}" y="${y + 4}" width="${Math.abs(length)}" height="18"/>
<text x="${levelX + figureX}" y="${y + 17}" text-anchor="${anchor}">${number(ratio)} ×</text>`;
}

/** It brings its own background, because an image cannot know the theme of the page around it. */
export function chartOf(rates: readonly Comparison[]): string {
  const { width, top, rowHeight, levelX } = CHART;
  const bottom = top + rates.length * rowHeight;
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${bottom + 16}" role="img" font-family="system-ui, sans-serif" font-size="13">
<title>${CHART_TITLE}</title>
<style>
.page { fill: #fff } text { fill: #1f2328 } .faint { fill: #59636e } line { stroke: #1f2328 }
.faster { fill: #2f81f7 } .slower { fill: #d9822b }
@media (prefers-color-scheme: dark) {
  .page { fill: #0d1117 } text { fill: #e6edf3 } .faint { fill: #9198a1 } line { stroke: #e6edf3 }
}
</style>
<rect class="page" width="100%" height="100%" rx="6"/>
<text x="16" y="28" font-size="16" font-weight="600">${CHART_TITLE}</text>
<text class="faint" x="16" y="48">The scale is logarithmic.</text>
<text x="${levelX - 10}" y="${top - 8}" text-anchor="end">slower</text>
<text x="${levelX + 10}" y="${top - 8}">faster</text>
${rates.map(barOf).join('\n')}
<line x1="${levelX}" x2="${levelX}" y1="${top - 20}" y2="${bottom + 4}"/>
</svg>
`;
}
