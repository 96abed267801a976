import type { Load } from './load.js';

export interface Bench {
  /** The length of one run, and how many runs make one figure. */
  seconds: number;
  runs: number;
  /** As given with --traces. */
  tracesDir: string | undefined;
  /** Runs the load in turn with the bare server's, and prints its rate and their ratio. */
  compare(label: string, load: Load): Promise<void>;
  /** Prints any other figure. */
  report(label: string, figure: string): void;
}

/** One file of bench/scenarios. It starts and stops its own nodes, and throws if they answer wrongly. */
export interface Scenario {
  name: string;
  /** Too long to run with the others. */
  onlyByName?: boolean;
  run(bench: Bench): Promise<void>;
}
