import { CommandError } from '../failures.js';
import { byKey, fused } from '../fuse.js';
import { isRead, type Operation, type Plan, type ReadyPlan, Task, Work } from '../plan.js';
import { Failure, NO_ARRAY, OK, type Reply } from '../reply.js';
import type { Services } from '../services.js';
import type { Session, Watch } from '../session.js';
import { Transaction } from '../transaction.js';
import type { Words } from '../wire/reader.js';
import { READ, type Spec, type Specs } from './command.js';
import { WHY_ONE_KEY } from './left-out.js';
import { isWatched, planWatch } from './watch.js';

const OTHER_KEY = new Failure(
  `EXECABORT Transaction discarded: after WATCH it may touch only the watched key, as ${WHY_ONE_KEY}`,
);
const SPOILED = new Failure('EXECABORT Transaction discarded because of previous errors.');

/** Plans a command that was queued. Never throws or rejects. */
export type Planner = (words: Words, session: Session) => Plan;

type Later<Value> = Value | Promise<Value>;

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

function guarded(plans: readonly ReadyPlan[], watch: Watch, services: Services): ReadyPlan {
  const { key, revision } = watch;
  const operations = plans.flatMap(operationsOf);
  // The caller may have signed in anew since the WATCH.
  const { keyspace } = operations[0] ?? watch;
  if (plans.some((plan) => plan instanceof Task) || !operations.every((each) => isWatched(each, watch)))
    return OTHER_KEY;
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

/** Plans up to the first task and with it, since the task may change what later commands mean. */
function nextPlans(
  commands: Iterator<Words>,
  planOf: (words: Words) => Plan,
  plans: ReadyPlan[] = [],
): Later<ReadyPlan[]> {
  while (!(plans.at(-1) instanceof Task)) {
    const { done, value } = commands.next();
    if (done) break;
    const plan = planOf(value);
    if (plan instanceof Promise) {
      return plan.then((ready) => {
        plans.push(ready);
        return nextPlans(commands, planOf, plans);
      });
    }
    plans.push(plan);
  }
  return plans;
}

/** A task concerns many keys, so what comes before it ends first. */
function inStages(first: ReadyPlan[], next: () => Later<ReadyPlan[]>, services: Services): Task {
  return new Task(async ({ run }) => {
    const replies: Reply[][] = [];
    for (let plans = first; plans.length > 0; plans = await next()) {
      const task = plans.at(-1) instanceof Task ? plans.pop() : undefined;
      replies.push((await run(joined(plans, services))) as Reply[]);
      if (task) replies.push([await run(task)]);
    }
    return replies.flat() as Reply[];
  });
}

function planExec(session: Session, planQueued: Planner): Plan {
  const { transaction, watch, services, database, name } = session;
  if (!transaction) throw new CommandError('ERR EXEC without MULTI');
  session.transaction = session.watch = undefined;
  if (transaction.isSpoiled) return SPOILED;
  const commands = transaction.takeCommands().values();
  const next = (): Later<ReadyPlan[]> => nextPlans(commands, (words) => planQueued(words, session));

  function planWith(plans: ReadyPlan[]): ReadyPlan {
    if (!watch) return plans.at(-1) instanceof Task ? inStages(plans, next, services) : joined(plans, services);
    return new Task(async ({ run }) => {
      const reply = await run(guarded(plans, watch, services));
      // A SELECT takes effect as it is planned.
      if (!Array.isArray(reply)) Object.assign(session, { database, name });
      return reply;
    });
  }
  const first = next();
  return first instanceof Promise ? first.then(planWith) : planWith(first);
}

/** An EXEC that cannot run still ends the transaction. */
export function refuseExec({ text }: Failure, session: Session): Failure {
  session.transaction = session.watch = undefined;
  return new Failure(`EXECABORT Transaction discarded because of: ${text.replace(/^ERR /, '')}`);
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
