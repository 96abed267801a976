// Checks that the writes, conditional writes and increments of one key can be put in one order that agrees with real
// time. Values and increments are distinct random numbers, so each result names the value that it was built on, and
// the operations fall into chains. An order exists unless a chain forks, runs against time, or must overlap another.
// A cache may lose a key at any moment, so any chain may begin with an absent key.

export interface Operation {
  kind: 'write' | 'swap' | 'increment';
  /** The value written, or the amount added. */
  amount: number;
  /** For a swap, the value that it must find; 0 for an absent key. */
  expected?: number;
  /** For an increment that is done. */
  result?: number;
  /** 'refused' is known to have had no effect. */
  outcome: 'done' | 'refused' | 'unknown';
  startedAt: number;
  endedAt: number;
}

/** With more increments of unknown outcome than this, a value that no known operation made is let pass. */
const UNKNOWN_SEARCHED_MAX = 18;

const endOf = (operation: Operation): number => (operation.outcome === 'done' ? operation.endedAt : Infinity);

/** Describes the first fault found, if any. */
export function findDisorder(operations: readonly Operation[]): string | undefined {
  const possible = operations.filter(({ outcome }) => outcome !== 'refused');
  const makers = new Map<number, Operation>();
  for (const operation of possible) {
    const value = operation.kind === 'increment' ? operation.result : operation.amount;
    if (value !== undefined) makers.set(value, operation);
  }
  const unknown = possible.filter(({ kind, outcome }) => kind === 'increment' && outcome === 'unknown');
  const before = new Map<Operation, Operation | undefined>();

  /** Whether increments of unknown outcome, from `first` on, lead to the value. If so they join `makers`. */
  function explain(value: number, endedAt: number, first = 0): boolean {
    if (value === 0 || makers.has(value)) return true;
    for (let index = first; index < unknown.length; index++) {
      const candidate = unknown[index];
      if (candidate.result !== undefined || candidate.amount > value || candidate.startedAt > endedAt) continue;
      if (!explain(value - candidate.amount, endedAt, index + 1)) continue;
      // Their order among themselves cannot be told, so none is held to having started after another.
      unknown[index] = { ...candidate, result: value, startedAt: first > 0 ? -Infinity : candidate.startedAt };
      makers.set(value, unknown[index]);
      return true;
    }
    return false;
  }

  const followers = new Map<Operation, Operation>();
  const pending = possible.filter(({ outcome }) => outcome === 'done');
  for (const operation of pending) {
    if (before.has(operation)) continue;
    const base = operation.kind === 'increment' ? (operation.result as number) - operation.amount : operation.expected;
    const open = unknown.filter((it) => it.result === undefined && it.startedAt <= operation.endedAt);
    if (base && open.length <= UNKNOWN_SEARCHED_MAX && !explain(base, operation.endedAt))
      return `${JSON.stringify(operation)} built on a value that nothing made, or made twice`;
    const found = base ? makers.get(base) : undefined;
    // A plain write that ends in an error may have left two tries behind.
    const maker = found?.kind === 'write' && found.outcome === 'unknown' ? undefined : found;
    before.set(operation, maker);
    if (!maker) continue;
    if (followers.has(maker))
      return `two operations built on one: ${JSON.stringify([operation, followers.get(maker)])}`;
    followers.set(maker, operation);
    pending.push(maker);
  }

  const chains: { first: Operation; earliestEnd: number; latestStart: number }[] = [];
  for (const [first, maker] of before) {
    if (maker) continue;
    const chain = { first, earliestEnd: Infinity, latestStart: -Infinity };
    for (let next: Operation | undefined = first; next; next = followers.get(next)) {
      if (endOf(next) < chain.latestStart) return `${JSON.stringify(next)} ended before what it built on began`;
      chain.earliestEnd = Math.min(chain.earliestEnd, endOf(next));
      chain.latestStart = Math.max(chain.latestStart, next.startedAt);
    }
    const other = chains.find((it) => it.earliestEnd < chain.latestStart && chain.earliestEnd < it.latestStart);
    if (other) return `an operation built on a value that had been replaced: ${JSON.stringify([other, chain])}`;
    chains.push(chain);
  }
  return undefined;
}
