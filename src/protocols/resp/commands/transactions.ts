import { CommandError } from '../failures.js';
import { byKey, fused } from '../fuse.js';
import { isRead, type Operation, type Plan, type ReadyPlan, Task, Work } from '../plan.js';
import { Failure, NO_ARRAY, OK, type Reply } from '../reply.js';
import type { Services } from '../services.js';
import type { Session, Watch } from '../session.js';
import { Transaction } from '../transaction.js';
import type { Words } from '../wire/reader.js';
import { keyOf, onKey, READ, type Spec, type Specs } from './command.js';

const WHY_ONE_KEY = 'keys live on different nodes, and each is atomic alone';
const ONE_WATCH_ONLY = new CommandError(`ERR WATCH takes one key at a time: ${WHY_ONE_KEY}`);
const OTHER_KEY = new Failure(
  `EXECABORT Transaction discarded: after WATCH it may touch only the watched key, as ${WHY_ONE_KEY}`,
);
const SPOILED = new Failure('EXECABORT Transaction discarded because of previous errors.');

/** Plans a command that was queued. Never throws or rejects. */
export type Planner = (words: Words, session: Session) => Plan;

const operationsOf = (plan: ReadyPlan): readonly Operation[] => (plan instanceof Work ? plan.operations : []);

/** The commands' replies, from those of all their operations. */
function repliesOf(plans: readonly ReadyPlan[], results: Reply[]): Reply[] {
  let next = 0;
  return plans.map((plan) => {
    if (!(plan instanceof Work)) return plan as Reply;
    next += plan.operations.length;
    return plan.combine ? plan.combine(results.slice(next - plan.operations.length, next)) : results[next - 1];
  });
}

/** None of the plans is a task. */
function joined(plans: readonly ReadyPlan[], services: Services): ReadyPlan {
  const operations = plans.flatMap(operationsOf);
  const combine = (results: Reply[]): Reply => repliesOf(plans, results);
  return operations.length === 0 ? combine([]) : byKey(operations, combine, services);
}

/** A task concerns many keys, so what comes before it ends first. */
function inStages(plans: readonly ReadyPlan[], services: Services): Task {
  return new Task(async ({ run }) => {
    const replies: Reply[][] = [];
    for (let from = 0, to = 0; from < plans.length; from = ++to) {
      while (to < plans.length && !(plans[to] instanceof Task)) to++;
      replies.push((await run(joined(plans.slice(from, to), services))) as Reply[]);
      if (to < plans.length) replies.push([await run(plans[to])]);
    }
    return replies.flat() as Reply[];
  });
}

function guarded(plans: readonly ReadyPlan[], { keyspace, key, revision }: Watch, services: Services): ReadyPlan {
  const operations = plans.flatMap(operationsOf);
  const isOnKey = (operation: Operation): boolean => operation.keyspace === keyspace && operation.key === key;
  if (plans.some((plan) => plan instanceof Task) || !operations.every(isOnKey)) return OTHER_KEY;
  const all = operations.length > 0 ? fused(operations, services) : undefined;
  const operation: Operation = {
    keyspace,
    key,
    access: operations.every(isRead) ? (all?.access ?? 'head') : 'edit',
    scriptsOf: all?.scriptsOf,
    run: (draft) => (draft.entry?.revision === revision ? (all?.run(draft) ?? []) : NO_ARRAY),
  };
  return new Work([operation], ([results]) => (Array.isArray(results) ? repliesOf(plans, results) : results));
}

function planExec(session: Session, planQueued: Planner): Plan {
  const { transaction, watch, services, database, name } = session;
  if (!transaction) throw new CommandError('ERR EXEC without MULTI');
  session.transaction = session.watch = undefined;
  if (transaction.isSpoiled) return SPOILED;
  const commands = transaction.takeCommands();
  const plans: ReadyPlan[] = [];

  function planRest(): Plan {
    while (plans.length < commands.length) {
      const plan = planQueued(commands[plans.length], session);
      if (plan instanceof Promise) {
        return plan.then((ready) => {
          plans.push(ready);
          return planRest();
        });
      }
      plans.push(plan);
    }
    if (!watch) return plans.some((plan) => plan instanceof Task) ? inStages(plans, services) : joined(plans, services);
    return new Task(async ({ run }) => {
      const reply = await run(guarded(plans, watch, services));
      // A SELECT takes effect as it is planned.
      if (!Array.isArray(reply)) Object.assign(session, { database, name });
      return reply;
    });
  }
  return planRest();
}

function planWatch([, ...words]: Words, session: Session): Plan {
  if (session.transaction) throw new CommandError('ERR WATCH inside MULTI is not allowed');
  const { keyspace } = session;
  const key = keyOf(words[0]);
  const watch: Watch = session.watch ?? { keyspace, key, revision: null };
  if (watch.keyspace !== keyspace || words.some((word) => keyOf(word) !== watch.key)) {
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

const control = (plan: Spec['plan']): Spec => ({ arity: 1, scopes: [], metric: 'other', inTransaction: 'runs', plan });

export function transactionCommands(planQueued: Planner): Specs {
  return {
    multi: control((_words, session) => {
      if (session.transaction) throw new CommandError('ERR MULTI calls can not be nested');
      session.transaction = new Transaction();
      return OK;
    }),
    exec: control((_words, session) => planExec(session, planQueued)),
    discard: control((_words, session) => {
      if (!session.transaction) throw new CommandError('ERR DISCARD without MULTI');
      session.transaction = session.watch = undefined;
      return OK;
    }),
    watch: { arity: -2, scopes: READ, metric: 'head', keys: [1, -1, 1], inTransaction: 'runs', plan: planWatch },
    unwatch: {
      arity: 1,
      scopes: [],
      metric: 'other',
      plan(_words, session) {
        session.watch = undefined;
        return OK;
      },
    },
  };
}
