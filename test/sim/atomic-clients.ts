import { OutcomeUnknownError, UnavailableError } from '../../src/base/errors.js';
import { increment, replaceIf, touch } from '../../src/kv/atomic/updates.js';
import { findDisorder, type Operation } from '../support/linearizable.js';
import { writeOne } from '../support/promised-values.js';
import { idOf, type SimNode, type World } from './world.js';

export const contentOf = (value: unknown, ttlMs = 0, tags: string[] = []) => ({
  value: Buffer.from(`${value}`),
  ttlMs,
  tags,
});

/** Writes, swaps, increments and touches one key, and keeps the history. */
export class AtomicClients {
  readonly operations: (Operation & { formation: string | undefined })[] = [];
  /** What callers were last told that the key holds. */
  private readonly seen = [{ value: 0, revision: 0 }];
  private readonly id: string;

  constructor(
    private readonly world: World,
    key: string,
  ) {
    this.id = idOf(key);
  }

  /** Promises hold within a formation, so each is checked with the others' operations as unknown. */
  disorder(): string | undefined {
    for (const formation of new Set(this.operations.map((operation) => operation.formation))) {
      const view = this.operations.map((operation): Operation => {
        if (formation && operation.formation === formation) return operation;
        return { ...operation, outcome: 'unknown' };
      });
      const fault = findDisorder(view);
      if (fault) return fault;
    }
    return undefined;
  }

  async act(node: SimNode): Promise<void> {
    const { world, id } = this;
    const { values } = node.core;
    const { formation } = node;
    const kind = world.chance.pick(['write', 'swap', 'swap', 'increment', 'increment', 'touch'] as const);
    if (kind === 'touch') return void values.update(id, touch(0)).catch(() => {});
    const amount = 1 + Math.floor(world.chance.next() * 2 ** 22) * 2 ** 20 + this.operations.length;
    const { value: expected, revision } = world.chance.pick(this.seen.slice(-2));
    const operation: AtomicClients['operations'][0] = {
      kind,
      amount,
      expected: kind === 'swap' ? expected : undefined,
      outcome: 'unknown',
      startedAt: world.now,
      endedAt: Infinity,
      formation: undefined,
    };
    this.operations.push(operation);
    try {
      let made: number | undefined;
      if (kind === 'increment') {
        const counted = await values.update(id, increment(BigInt(amount), 0));
        if ('refused' in counted) throw new Error(counted.refused);
        [made, operation.result] = [counted.revision, Number(counted.value)];
      } else if (kind === 'write') {
        made = await writeOne(node.core, id, contentOf(amount).value, 0, 'quorum');
      } else {
        made = await values.update(
          id,
          replaceIf(expected ? { matches: [revision] } : { matchesNone: 'any' }, contentOf(amount)),
        );
      }
      operation.outcome = made === undefined ? 'refused' : 'done';
      if (made !== undefined) this.seen.push({ value: operation.result ?? amount, revision: made });
    } catch (error) {
      if (!(error instanceof UnavailableError)) throw error;
      if (kind !== 'write' && !(error instanceof OutcomeUnknownError)) operation.outcome = 'refused';
    }
    operation.endedAt = world.now;
    if (formation === node.formation) operation.formation = formation;
    world.note(`${node.id} ended`, operation);
  }
}
