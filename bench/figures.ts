// The published figures. bench/figures.json keeps them, so that one row can be measured again without the others.
import { type BurstRow, peakRatio } from './burst-results.js';
import type { Figure, Row } from './results.js';

export type Comparison = Omit<Row, 'target' | 'otherBuild'>;

export interface Burst {
  label: string;
  /** The highest resident memory of any node, over its setting. */
  peakRatio: number;
  servedShare: number;
  refusedShare: number;
  p99Ms: number;
  /** What went wrong with the cluster or its data. */
  troubles: string[];
}

/** The rows are by name, in the order of the page. */
export interface Figures {
  conditions: string;
  comparisons: Record<string, Comparison>;
  bursts: Record<string, Burst>;
}

/** What one run of the benchmark has found. */
export interface Measured {
  conditions: string;
  rows: ReadonlyMap<string, Row>;
  burstRows: ReadonlyMap<string, BurstRow>;
}

/** More of a rate is better, and less of anything else. */
export const isRate = ({ unit }: Comparison): boolean => unit === 'a second' || unit === 'MB/s';

const rounded = (value: number): number => (value < 100 ? Number(value.toPrecision(3)) : Math.round(value));

const roundedFigure = (figure: Figure): Figure =>
  JSON.parse(JSON.stringify(figure), (_key, value) => (typeof value === 'number' ? rounded(value) : value));

function comparisonOf({ label, unit, subject, yardstick, ratio, note }: Row): Comparison {
  return {
    label,
    unit,
    subject: roundedFigure(subject),
    yardstick: roundedFigure(yardstick),
    ratio: rounded(ratio),
    note,
  };
}

function burstOf({ label, health, tally, lost, probed }: BurstRow): Burst {
  return {
    label,
    // Rounded up, so that a peak just over the bound does not pass for one within it.
    peakRatio: Math.ceil(peakRatio(health) * 1000) / 1000,
    servedShare: tally.servedShare,
    refusedShare: tally.refusedShare,
    p99Ms: rounded(tally.timeMs(0.99)),
    troubles: [...health.upsets, ...(lost.length > 0 ? [`${lost.length} of ${probed} writes not read back`] : [])],
  };
}

/** The old figures stay, except for the rows that were measured. `order` has the names of all rows. */
export function updated(old: Figures, { conditions, rows, burstRows }: Measured, order: readonly string[]): Figures {
  const merged = <From, To>(kept: Record<string, To>, fresh: ReadonlyMap<string, From>, convert: (row: From) => To) =>
    Object.fromEntries(
      order.flatMap((name): [string, To][] => {
        const row = fresh.get(name);
        if (row !== undefined) return [[name, convert(row)]];
        return name in kept ? [[name, kept[name]]] : [];
      }),
    );
  return {
    conditions,
    comparisons: merged(old.comparisons, rows, comparisonOf),
    bursts: merged(old.bursts, burstRows, burstOf),
  };
}
