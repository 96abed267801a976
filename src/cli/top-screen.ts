import type { Estimate, Figures, InsightsReport } from '../kv/insights/types.js';
import { formatSize } from '../settings/size.js';
import { counted, formatCount, formatShare, printable, table } from './output.js';

/** A table whose last column is a name, which is cut to fit. */
type Section = string[][];

const span = (seconds: number): string => (seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`);
const nameOf = (name: string, db: number): string => (db === 0 ? '' : `[db ${db}] `) + printable(name);

/** Without a size, it shows every row in full. */
export function screenOf(report: InsightsReport, size?: { columns: number; rows: number }): string[] {
  const summary = summaryOf(report);
  const sections = sectionsOf(report).filter((section) => section.length > 1);
  const lengths = sections.map((section) => section.length);
  // Each section has a blank line above it, and the longest gives way first.
  const height = (): number => lengths.reduce((sum, length) => sum + length + 1, summary.length);
  while (size && height() > size.rows && Math.max(...lengths) > 2) lengths[lengths.indexOf(Math.max(...lengths))]--;
  const lines = [...summary, ...sections.flatMap((section, at) => ['', ...table(section.slice(0, lengths[at]))])];
  return size ? lines.map((line) => cut(line, size.columns)) : lines;
}

function cut(line: string, columns: number): string {
  const characters = [...line];
  return characters.length <= columns ? line : `${characters.slice(0, columns - 1).join('')}…`;
}

/** Puts ~ before a figure that the report says is an estimate. */
const aboutIn =
  ({ estimated }: InsightsReport) =>
  (part: Estimate, text: string): string =>
    estimated.includes(part) ? `~${text}` : text;

function summaryOf(report: InsightsReport): string[] {
  const { tenant, prefix, total, curve, miss_causes: causes, partial_nodes: silent } = report;
  const about = aboutIn(report);
  const reasons = Object.entries(causes)
    .filter(([, misses]) => misses > 0)
    .sort(([, a], [, b]) => b - a)
    .map(([cause, misses]) => `${formatShare(misses / total.misses)} ${cause.replace('_', ' ')}`);
  const points = curve.map(({ scale, hit_rate }) => `${scale}x ${formatShare(hit_rate)}`);
  const held = `${about('keys', counted(total.keys, 'key'))}, ${about('keys', formatSize(total.memory_bytes))} of memory`;
  const reads = `${about('reads', counted(total.hits + total.misses, 'read'))}, ${formatShare(total.hit_rate)} hits`;
  return [
    ...(silent.length > 0 ? [`PARTIAL: no figures from ${silent.join(', ')} (down, or an older release)`] : []),
    `Tenant ${tenant}${prefix && `, under ${prefix}`}: ${held} (~ marks an estimate)`,
    `Last ${span(report.window_seconds)}: ${reads}, ${about('evictions', counted(total.evictions, 'eviction'))}`,
    ...(reasons.length > 0 ? [`${about('miss_causes', 'Misses')}: ${reasons.join(', ')}`] : []),
    ...(points.length > 0 ? [`~Hits by memory: ${points.join(', ')}`] : []),
  ];
}

function sectionsOf(report: InsightsReport): Section[] {
  const { prefix, prefixes, other_prefixes: others, hot, big, tenants = [] } = report;
  const about = aboutIn(report);
  const cells = (row: Omit<Figures, 'bytes'>): string[] => [
    formatCount(row.keys),
    formatSize(row.memory_bytes),
    formatCount(row.hits + row.misses),
    formatShare(row.hit_rate),
    formatCount(row.evictions),
  ];
  const held = ['KEYS', 'MEMORY'];
  const reads = ['READS', 'HITS'].map((heading) => about('reads', heading));
  return [
    [
      [...held.map((heading) => about('keys', heading)), ...reads, about('evictions', 'EVICTED'), 'PREFIX'],
      ...prefixes.map((row) => [...cells(row), nameOf(row.prefix === prefix ? '(no prefix)' : row.prefix, row.db)]),
      ...(others ? [[...cells(others), '(other prefixes)']] : []),
    ],
    [
      [
        ...['PER SECOND', 'READS', 'WRITES'].map((each) => about('hot', each)),
        `HOT KEY, LAST ${span(report.hot_window_seconds)}`,
      ],
      ...hot.map((row) => [
        formatCount(row.per_second),
        formatCount(row.reads),
        formatCount(row.writes),
        nameOf(row.key, row.db),
      ]),
    ],
    [['SIZE', about('big', 'LARGEST KEY')], ...big.map((row) => [formatSize(row.bytes), nameOf(row.key, row.db)])],
    [
      [...held.map((heading) => about('tenants', heading)), 'READS', 'HITS', 'EVICTED', 'TENANT'],
      // One tenant alone would only repeat the first lines.
      ...(tenants.some(({ tenant }) => tenant !== report.tenant) ? tenants : []).map((row) => [
        ...cells(row),
        row.tenant || '(other tenants)',
      ]),
    ],
  ];
}
