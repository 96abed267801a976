// A command is first turned into a plan, which does nothing by itself. So the same command can run alone, in a
// transaction or in a script.

import type { Draft } from '../../kv/atomic/draft.js';
import type { Keyspace } from '../../kv/rules.js';
import { failureOf, valueTooLarge } from './failures.js';
import type { Reply } from './reply.js';
import type { Services } from './services.js';

/**
 * 'head' and 'get' only read, the first without the value. 'put' does not look at the entry, and so is a plain write.
 * 'edit' and 'remove' are rounds, the second without the value.
 */
export type Access = 'head' | 'get' | 'put' | 'edit' | 'remove';

/** What a command does to one key. `run` may be called again, and may throw an error that is meant for the caller. */
export interface Operation {
  keyspace: Keyspace;
  key: string;
  access: Access;
  run(draft: Draft): Reply;
  /** The tenant whose time for scripts it uses. */
  scriptsOf?: string | undefined;
}

export class Work {
  constructor(
    readonly operations: readonly Operation[],
    /** Without it there is one operation, whose reply is the command's. A failed operation gives a `Failure`. */
    readonly combine?: (replies: Reply[]) => Reply,
  ) {}
}

export interface TaskContext {
  /** Gives the reply of any plan. */
  run(plan: Plan): Promise<Reply>;
  /** Waits for memory for a large reply. */
  reserve(bytes: number): Promise<void>;
  /** It goes on to wait for another client. */
  onWait(): void;
  /** The client has stopped sending. It may still read. */
  hasLeft(): boolean;
  isClosed(): boolean;
}

/** Runs alone: after the connection's earlier commands have ended, and before the later ones begin. */
export class Task {
  constructor(readonly run: (context: TaskContext) => Promise<Reply>) {}
}

/** A promise stands for a plan that takes time to make. Later commands wait for it as for a task. */
export type Plan = ReadyPlan | Promise<ReadyPlan>;
export type ReadyPlan = Reply | Work | Task;

export const isRead = ({ access }: Operation): boolean => access === 'get' || access === 'head';

/** Never throws. An operation that fails, or leaves an entry that cannot be kept, changes nothing. */
export function perform(operation: Operation, draft: Draft, { values, valueBytesMax, log }: Services): Reply {
  const before = draft.state;
  try {
    const reply = operation.run(draft);
    const { state } = draft;
    if (state?.value && state.value !== before?.value) {
      if (state.value.length > valueBytesMax) throw valueTooLarge(valueBytesMax);
      // An atomic change must be able to stay. A plain write promises less, and may be evicted at once.
      if (operation.access !== 'put') values.checkRoom(operation.keyspace, operation.key, draft.size, state.tags);
    }
    return reply;
  } catch (error) {
    draft.state = before;
    return failureOf(error, log);
  }
}
