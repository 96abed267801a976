// Servers under load in turn, and the row that comes of it.
import type { TestNode } from '../test/support/cluster.js';
import { type Load, type LoadResult, runLoad } from './load.js';
import { type Figure, median, type Row } from './results.js';
import type { Bench } from './scenario.js';
import { cpuMicroseconds, residentBytes } from './system.js';

export const WARM_UP_SECONDS = 2;

/** Requests for wrk, or another way to keep up a load. */
type AnyLoad = Load | ((seconds: number) => Promise<LoadResult>);

const drive = (load: AnyLoad, seconds: number): Promise<LoadResult> =>
  typeof load === 'function' ? load(seconds) : runLoad(load, seconds);

export interface Side<L extends AnyLoad = Load> {
  name: string;
  pids: readonly number[];
  load: L;
  /** The size of a right answer's body. */
  answerBytes: number;
  /** Throws unless the server gives the right bytes. A contest passes all the runs that it made, the warm-up too. */
  verify(runs?: readonly LoadResult[]): Promise<void>;
  /** Called on the subject after the warm-up. Its result is called after the last run, and gives the row's note. */
  watch?(): Promise<() => Promise<string>>;
  /** 1 unless a request does the work of many. */
  keysPerRequest?: number;
}

export type AnySide = Side<AnyLoad>;

export type Run = LoadResult & { cpuMicroseconds: number };

export async function measureRun(side: AnySide, run: () => Promise<LoadResult>): Promise<Run> {
  const cpuBefore = cpuMicroseconds(side.pids);
  const result = await run();
  const { errors, requests, bytes } = result;
  if (errors > 0 || requests === 0) throw new Error(`${side.name}: ${errors} of ${requests} requests failed or missed`);
  if (bytes < requests * side.answerBytes)
    throw new Error(`${side.name}: answers were under ${side.answerBytes} bytes`);
  return { ...result, cpuMicroseconds: (cpuMicroseconds(side.pids) - cpuBefore) / requests };
}

/** The medians of its runs. */
export function figureOf(name: string, pids: readonly number[], runs: Run[], value: (run: Run) => number): Figure {
  return {
    name,
    value: median(runs.map(value)),
    p50Ms: median(runs.map((run) => run.p50Ms)),
    p99Ms: median(runs.map((run) => run.p99Ms)),
    cpuMicroseconds: median(runs.map((run) => run.cpuMicroseconds)),
    residentBytes: residentBytes(pids),
  };
}

export interface Contest {
  name: string;
  label: string;
  unit: 'a second' | 'MB/s';
  ratioMin: number;
  /** Those to profile. */
  nodes: readonly TestNode[];
  /** Called only if the row is wanted. */
  sides(): Promise<[subject: AnySide, yardstick: AnySide, otherBuild?: AnySide]>;
}

export function contest(bench: Bench, { name, label, unit, ratioMin, nodes, ...rest }: Contest): Promise<void> {
  const rateOf = (side: AnySide, run: Run): number =>
    (unit === 'MB/s' ? run.bytes / 1e6 : run.requests * (side.keysPerRequest ?? 1)) / run.seconds;

  return bench.row(name, async (): Promise<Row> => {
    const sides = (await rest.sides()).filter((side) => side !== undefined);
    const warmUps: LoadResult[] = [];
    for (const side of sides) warmUps.push(await drive(side.load, WARM_UP_SECONDS));
    const watched = await sides[0].watch?.();
    const runs = sides.map((): Run[] => []);
    // Taking turns lets all see the same machine, however its other load changes.
    for (let round = 0; round < bench.runs; round++) {
      for (const [at, side] of sides.entries()) {
        runs[at].push(await measureRun(side, () => drive(side.load, bench.seconds)));
      }
    }
    const [subject, yardstick, other] = sides.map((side, at) =>
      figureOf(side.name, side.pids, runs[at], (run) => rateOf(side, run)),
    );
    const note = await watched?.();
    for (const [at, side] of sides.entries()) await side.verify([warmUps[at], ...runs[at]]);
    await bench.profile(name, nodes, () => drive(sides[0].load, bench.seconds));
    const ratioTo = (at: number): number =>
      median(runs[0].map((run, round) => rateOf(sides[0], run) / rateOf(sides[at], runs[at][round])));
    const otherBuild = other && { figure: other, ratio: ratioTo(2) };
    return { label, unit, subject, yardstick, ratio: ratioTo(1), otherBuild, target: { bound: ratioMin }, note };
  });
}
