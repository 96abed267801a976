// What a whole run has done. A check that never had anything to check proves nothing, so each must have happened.

export const WAYS = ['HTTP', 'ioredis', 'node-redis', 'client'] as const;
export const VERBS = ['hits', 'writes', 'deletes', 'increments'] as const;
export const FAULT_NAMES = ['SIGKILL', 'SIGSTOP', 'SIGTERM', 'replace', 'cut'] as const;
const OTHERS = [
  'near hits',
  'near copies replaced',
  'purges',
  'artifact hits',
  'counters checked',
  'abandoned commands',
  'HTTP bursts',
  'Redis bursts',
  'warm restarts',
  'evictions',
  'expiries',
] as const;

export type Way = (typeof WAYS)[number];
export type FaultName = (typeof FAULT_NAMES)[number];
type Required = `${Way} ${(typeof VERBS)[number]}` | FaultName | (typeof OTHERS)[number];
type Optional =
  | 'requests'
  | 'errors at fault'
  | 'counters evicted'
  | 'increments unknown'
  | 'burst items'
  | 'values saved'
  | 'values restored';
export type Total = Required | Optional;

export const REQUIRED: readonly Required[] = [
  ...WAYS.flatMap((way) => VERBS.map((verb) => `${way} ${verb}` as const)),
  ...FAULT_NAMES,
  ...OTHERS,
];

export class Totals {
  readonly #counts = new Map<Total, number>();

  add(name: Total, count = 1): void {
    this.#counts.set(name, this.of(name) + count);
  }

  of(name: Total): number {
    return this.#counts.get(name) ?? 0;
  }

  get missing(): Total[] {
    return REQUIRED.filter((name) => !(this.of(name) > 0));
  }
}

/** Where the parts of a run say what they saw. The text before a problem's first colon is its kind. */
export interface Findings {
  readonly totals: Totals;
  fail(problem: string): void;
}
