import type { TestNode } from '../test/support/cluster.js';
import type { BurstRow } from './burst-results.js';
import type { Row } from './results.js';

export interface Bench {
  /** The length of one run, and how many runs make one figure. */
  seconds: number;
  runs: number;
  /** The size of the large data sets. The others are shares and multiples of it. */
  entries: number;
  /** Where CPU profiles go, if they were asked for. */
  profileFolder?: string;
  /** As given with --traces. */
  tracesDir: string | undefined;
  /** The built checkout that the nodes run from, if it is not this one. */
  checkout?: string;
  /** A built checkout whose nodes take turns with ours in the `throughput` rows. */
  against?: string;
  /** Whether any of these rows was asked for. */
  wants(...names: string[]): boolean;
  /** Measures and prints a row of the figures, if it was asked for. */
  row(name: string, measure: () => Promise<Row>): Promise<void>;
  /** The same for a row of the table of bursts. */
  burstRow(name: string, measure: () => Promise<BurstRow>): Promise<void>;
  /** With `--profile`, runs `work` while the nodes profile themselves. Otherwise does nothing. */
  profile(name: string, nodes: readonly TestNode[], work: () => Promise<unknown>): Promise<void>;
  /** Prints any other figure. */
  report(label: string, figure: string): void;
}

/** One file of bench/scenarios, listed in main.ts. It starts and stops its own nodes, and throws if they answer wrongly. */
export interface Scenario {
  name: string;
  /** What it does, for `--help`. */
  about: string;
  /** The rows that it measures. Each can be named alone. */
  rows?: readonly string[];
  /** Too long to run with the others. */
  onlyByName?: boolean;
  run(bench: Bench): Promise<void>;
}
