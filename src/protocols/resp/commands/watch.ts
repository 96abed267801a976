import type { Draft } from '../../../kv/atomic/draft.js';
import { CommandError } from '../failures.js';
import { type Operation, type Plan, type ReadyPlan, Task, Work } from '../plan.js';
import { Failure, OK, type Reply } from '../reply.js';
import type { Session, Watch } from '../session.js';
import type { Words } from '../wire/reader.js';
import { keyOf, onKey } from './command.js';
import { WHY_ONE_KEY } from './left-out.js';

const ONE_WATCH_ONLY = new CommandError(`ERR WATCH takes one key at a time: ${WHY_ONE_KEY}`);

export const isWatched = ({ keyspace, key }: Operation, watch: Watch): boolean =>
  keyspace.tenant === watch.keyspace.tenant && key === watch.key;

export function planWatch([, ...words]: Words, session: Session): Plan {
  if (session.transaction) throw new CommandError('ERR WATCH inside MULTI is not allowed');
  const { keyspace } = session;
  const key = keyOf(words[0]);
  const watch: Watch = session.watch ?? { keyspace, key, revision: null };
  if (watch.keyspace.tenant !== keyspace.tenant || words.some((word) => keyOf(word) !== watch.key)) {
    // A client that goes on regardless must not get a transaction that it takes for guarded.
    session.watch = { ...watch, revision: null };
    throw ONE_WATCH_ONLY;
  }
  if (session.watch) return OK;
  session.watch = watch;
  const head = onKey(session, words[0], 'head', ({ entry }) => entry?.revision ?? null);
  return new Task(async ({ run }) => {
    const revision = await run(head);
    if (revision instanceof Failure) return revision;
    watch.revision = (revision as number | null) ?? undefined;
    return OK;
  });
}

/**
 * An absent key has no revision. Client A watches it; B sets it; A reads it; B deletes it. A's EXEC then finds the key
 * as it was, yet would act on a value that is gone. So any command of A's that finds the key changed trips the watch.
 */
export function noticingChanges(plan: Plan, watch: Watch): Plan {
  if (watch.revision === null) return plan;
  function noticing(operation: Operation): Operation {
    function run(draft: Draft): Reply {
      if (draft.entry?.revision !== watch.revision) watch.revision = null;
      return operation.run(draft);
    }
    return isWatched(operation, watch) ? { ...operation, run } : operation;
  }
  function wrap(ready: ReadyPlan): ReadyPlan {
    if (ready instanceof Work) return new Work(ready.operations.map(noticing), ready.combine);
    if (!(ready instanceof Task)) return ready;
    return new Task((context) => ready.run({ ...context, run: (later) => context.run(noticingChanges(later, watch)) }));
  }
  return plan instanceof Promise ? plan.then(wrap) : wrap(plan);
}
