export interface Figure {
  name: string;
  /** In the unit of its row. */
  value: number;
  p50Ms?: number;
  p99Ms?: number;
  cpuMicroseconds?: number;
  residentBytes: number;
}

export interface Row {
  label: string;
  unit: string;
  /** What is judged, and what it is compared with. */
  subject: Figure;
  yardstick: Figure;
  ratio: number;
  /** The same work on the nodes of `--against`, and the subject's ratio to that. */
  otherBuild?: { figure: Figure; ratio: number };
  /** A bound on the ratio or, with `onValue`, on the subject's value. */
  target: { bound: number; atMost?: boolean; onValue?: boolean };
  /** A further figure, in a few words. */
  note?: string;
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export const number = (value: number): string =>
  value.toLocaleString('en-US', value < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });

/** 1 is on target, and more is better. */
export function margin({ subject, ratio, target }: Row): number {
  const share = (target.onValue ? subject.value : ratio) / target.bound;
  return target.atMost ? 1 / share : share;
}

export const verdict = (row: Row): string => (margin(row) >= 1 ? 'met' : 'missed');

export const targetText = ({ target, unit }: Row): string =>
  `${target.atMost ? '≤' : '≥'} ${target.bound} ${target.onValue ? unit : '×'}`;

/** The name, the value, p50, p99, CPU per request and resident memory. */
export function cellsOf(figure: Figure, unit: string): string[] {
  const cell = (value: number | undefined, suffix: string): string =>
    value === undefined ? '' : `${number(value)} ${suffix}`;
  return [
    figure.name,
    cell(figure.value, unit),
    cell(figure.p50Ms, 'ms'),
    cell(figure.p99Ms, 'ms'),
    cell(figure.cpuMicroseconds, 'µs'),
    cell(figure.residentBytes / 2 ** 20, 'MiB'),
  ];
}

export function describeRow(name: string, row: Row): string {
  const { subject, yardstick, otherBuild } = row;
  const lines = [subject, yardstick, ...(otherBuild ? [otherBuild.figure] : [])].map((figure) => {
    const [who, value, ...rest] = cellsOf(figure, row.unit);
    const details = ['p50', 'p99', 'CPU', 'resident'].map((title, at) => rest[at] && `${title} ${rest[at].padEnd(10)}`);
    return `    ${who.padEnd(30)}${value.padStart(20)}   ${details.join(' ').trim()}`;
  });
  const outcome = `${number(row.ratio)} ×, target ${targetText(row)}: ${verdict(row)}`;
  const gain = otherBuild ? `; ${number(otherBuild.ratio)} × ${otherBuild.figure.name}` : '';
  return [`  ${row.label} [${name}]: ${outcome}${gain}${row.note ? `; ${row.note}` : ''}`, ...lines].join('\n');
}
