import { OutcomeUnknownError, UnavailableError } from '../../src/base/errors.js';
import { DEFAULT_TENANT } from '../../src/base/ids.js';
import type { Network } from '../../src/cluster/network.js';
import type { Draft } from '../../src/kv/atomic/draft.js';
import { type Entry, increment, NoRoomError, replaceIf, touch } from '../../src/kv/atomic/updates.js';
import { Values } from '../../src/kv/service.js';
import { findDisorder, type Operation } from '../support/linearizable.js';
import { writeOne } from '../support/promised-values.js';
import { idOf, type SimNode, type World } from './world.js';

/** `Values` needs one only to list keys. */
const NO_NETWORK = { handle() {} } as unknown as Network;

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
    private readonly key: string,
    /** If given, values are padded to this size, and increments go through `Values.edit`. */
    private readonly valueBytes = 0,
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
      if (kind === 'increment' && this.valueBytes > 0) {
        [made, operation.result] = await this.addByEdit(node, amount);
      } else if (kind === 'increment') {
        const counted = await values.update(id, increment(BigInt(amount), 0));
        if ('refused' in counted) throw new Error(counted.refused);
        [made, operation.result] = [counted.revision, Number(counted.value)];
      } else if (kind === 'write') {
        made = await writeOne(node.core, id, this.padded(amount).value, 0, 'quorum');
      } else {
        made = await values.update(
          id,
          replaceIf(expected ? { matches: [revision] } : { matchesNone: 'any' }, this.padded(amount)),
        );
      }
      operation.outcome = made === undefined ? 'refused' : 'done';
      if (made !== undefined) this.seen.push({ value: operation.result ?? amount, revision: made });
    } catch (error) {
      if (!(error instanceof UnavailableError || error instanceof NoRoomError)) throw error;
      if (kind !== 'write' && !(error instanceof OutcomeUnknownError)) operation.outcome = 'refused';
    }
    operation.endedAt = world.now;
    if (formation === node.formation) operation.formation = formation;
    world.note(`${node.id} ended`, operation);
  }

  private padded(amount: number) {
    return contentOf(`${amount}`.padStart(this.valueBytes));
  }

  /** Now and then it has no memory for the value. */
  private addByEdit({ core, process }: SimNode, amount: number): Promise<[revision: number, sum: number]> {
    const values = new Values(core, NO_NETWORK, process);
    const add = (draft: Draft): [number, number] => {
      const { entry } = draft;
      const sum = Number(entry ? Buffer.from(entry.value as Uint8Array).toString() : 0) + amount;
      if (entry) draft.amend({ value: this.padded(sum).value });
      else draft.put(this.padded(sum));
      return [(draft.entry as Entry).revision, sum];
    };
    return values.edit({ tenant: DEFAULT_TENANT }, this.key, add, () => this.world.chance.odds(0.8));
  }
}
