import { COMMAND_TOO_LARGE, failureOf, wrongArity } from '../failures.js';
import type { Plan } from '../plan.js';
import { Failure, Status } from '../reply.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { lower, SHOWN_BYTES_MAX, shown } from './arguments.js';
import { authorize, type Command, hasArity, PARENTS } from './command.js';
import { connectionCommands } from './connection.js';
import { counterCommands } from './counters.js';
import { extensionCommands } from './extensions.js';
import { hashCommands } from './hashes.js';
import { introspectionCommands } from './introspection.js';
import { keyCommands } from './keys.js';
import { hintFor } from './left-out.js';
import { purgeCommands } from './purges.js';
import { databaseCommands } from './scan.js';
import { scriptCommands } from './scripting.js';
import { serverCommands } from './server.js';
import { setCommands } from './set.js';
import { stringCommands } from './strings.js';
import { refuseExec, transactionCommands } from './transactions.js';
import { noticingChanges } from './watch.js';

const QUEUED = new Status('QUEUED');
const NOT_IN_TRANSACTION = new Failure('ERR Command not allowed inside a transaction');

const commands = new Map<string, Command>();
for (const [name, spec] of Object.entries({
  ...connectionCommands,
  ...serverCommands,
  ...introspectionCommands(commands),
  ...setCommands,
  ...stringCommands,
  ...counterCommands,
  ...keyCommands,
  ...hashCommands,
  ...databaseCommands,
  ...purgeCommands,
  ...transactionCommands((words, session) => planNow(commandOf(words) as Command, words, session)),
  ...scriptCommands(commandOf),
  ...extensionCommands,
})) {
  commands.set(name, { ...spec, name });
}

export const COMMANDS: ReadonlyMap<string, Command> = commands;

function unknown([name, ...rest]: Words): Failure {
  let args = '';
  for (const word of rest)
    if (args.length < SHOWN_BYTES_MAX) args += `'${shown(word, SHOWN_BYTES_MAX - args.length)}' `;
  return new Failure(`ERR unknown command '${shown(name)}', with args beginning with: ${args}${hintFor(lower(name))}`);
}

export function commandOf(words: Words): Command | Failure {
  const name = lower(words[0]);
  const isParent = PARENTS.includes(name);
  const command = commands.get(isParent && words.length > 1 ? `${name}|${lower(words[1])}` : name);
  if (command && !name.includes('|')) return hasArity(command, words) ? command : wrongArity(command.name).failure;
  if (!isParent) return unknown(words);
  if (words.length === 1) return wrongArity(name).failure;
  const hint = hintFor(`${name}|${lower(words[1])}`);
  return new Failure(`ERR unknown subcommand '${shown(words[1])}'. Try ${name.toUpperCase()} HELP. ${hint}`.trimEnd());
}

function planNow(command: Command, words: Words, session: Session): Plan {
  const { log } = session.services;
  try {
    authorize(command, words, session);
    const plan = command.plan(words, session, command.name);
    return plan instanceof Promise ? plan.catch((error) => failureOf(error, log)) : plan;
  } catch (error) {
    // After a refused EXEC or DISCARD the client believes the transaction over, so a later EXEC must not run it.
    if (session.transaction && /^(exec|discard)$/.test(command.name)) session.transaction = session.watch = undefined;
    return failureOf(error, log);
  }
}

function refusalToQueue(command: Command, words: Words, session: Session): Failure | undefined {
  if (command.inTransaction === 'refused') return NOT_IN_TRANSACTION;
  try {
    authorize(command, words, session);
    return undefined;
  } catch (error) {
    return failureOf(error, session.services.log);
  }
}

/** In a transaction, queues the command instead. Never throws or rejects. */
export function planOf(command: Command | Failure, words: Words, session: Session): Plan {
  const { transaction } = session;
  if (!(command instanceof Failure) && (!transaction || command.inTransaction === 'runs')) {
    const plan = planNow(command, words, session);
    return session.watch ? noticingChanges(plan, session.watch) : plan;
  }
  const refusal = command instanceof Failure ? command : refusalToQueue(command, words, session);
  if (refusal && Array.isArray(words) && lower(words[0]) === 'exec') return refuseExec(refusal, session);
  if (refusal) transaction?.spoil();
  else if (!transaction?.add(words, session.services.commandBytesMax)) return COMMAND_TOO_LARGE;
  return refusal ?? QUEUED;
}
