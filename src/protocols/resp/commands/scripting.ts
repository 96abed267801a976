import { setTimeout as sleep } from 'node:timers/promises';
import type { Draft } from '../../../kv/atomic/draft.js';
import { CommandError, failureOf } from '../failures.js';
import { AbortScript } from '../lua/abort.js';
import type { Script } from '../lua/engine.js';
import { isRead, type Operation, type Plan, perform, type ReadyPlan, Task, Work } from '../plan.js';
import { Failure, OK, type Reply } from '../reply.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { integerOf, isFlushMode, lower } from './arguments.js';
import { authorize, type Command, keyOf, READ, type Spec, type Specs, WRITE } from './command.js';
import { hintFor, WHY_ONE_KEY } from './left-out.js';

const ONE_KEY_ONLY = new CommandError(`ERR a script may touch only one key: ${WHY_ONE_KEY}; nothing was changed`);
const NO_SCRIPT = new CommandError('NOSCRIPT No matching script. Please use EVAL.');
const WRONG_ARITY = new Failure('ERR Wrong number of args calling Redis command from script');
const NOT_ALLOWED = new Failure('ERR This Redis command is not allowed from script');
const READ_ONLY = new Failure('ERR Write commands are not allowed from read-only scripts.');
const SHARED_SCRIPTS = new CommandError(
  'NOPERM a tenant shares its scripts, so a user with a key_prefix cannot flush them',
);
const SHA = /^[\da-f]{40}$/;
const SHAS_MAX = 256;

export type Finder = (words: Words) => Command | Failure;

interface Call {
  script: Script;
  keys: Words;
  args: Words;
  isReadOnly: boolean;
  /** The caller as it was when the script was sent. Later commands may change the connection's own. */
  session: Session;
  commandOf: Finder;
}

const unknown = ([name]: Words): Failure =>
  new Failure(`ERR Unknown Redis command called from script ${hintFor(lower(name))}`.trimEnd());

function planInScript(words: Words, { session, commandOf, isReadOnly }: Call): Reply | Work {
  const command = commandOf(words);
  if (command instanceof Failure) return command.text.startsWith('ERR wrong number') ? WRONG_ARITY : unknown(words);
  const { name, scopes, isForScripts } = command;
  if (!isForScripts || scopes === 'none') return NOT_ALLOWED;
  if (isReadOnly && scopes.includes('write')) return READ_ONLY;
  try {
    authorize(command, words, session);
    const plan = command.plan(words, session, name) as Reply | Work;
    return isReadOnly && plan instanceof Work && !plan.operations.every(isRead) ? READ_ONLY : plan;
  } catch (error) {
    return failureOf(error, session.services.log);
  }
}

/** `draftOf` may throw an `AbortScript`. */
function runScript(call: Call, draftOf: (key: string) => Draft): { reply: Reply; isAborted: boolean } {
  const { script, keys, args, session } = call;
  const { services, tenant } = session;
  function run(words: Words, mayWrite: boolean): Reply {
    const plan = planInScript(words, mayWrite ? call : { ...call, isReadOnly: true });
    if (!(plan instanceof Work)) return plan;
    const replies = plan.operations.map((operation) => perform(operation, draftOf(operation.key), services));
    return plan.combine ? plan.combine(replies) : replies[0];
  }
  return services.scripts.run({ tenant, script, keys, args, call: run });
}

function onOneKey(call: Call, key: string): Work {
  const { keyspace, tenant } = call.session;
  function run(draft: Draft): Reply {
    const before = draft.state;
    const { reply, isAborted } = runScript(call, (touched) => {
      if (touched !== key) throw new AbortScript(ONE_KEY_ONLY.failure);
      return draft;
    });
    if (isAborted) draft.state = before;
    return reply;
  }
  const operation: Operation = { keyspace, key, access: call.isReadOnly ? 'get' : 'edit', run, scriptsOf: tenant };
  return new Work([operation]);
}

/** A script that declares no key may still use one. A first run finds out which, and stops there. */
function onUndeclaredKey(call: Call): Task {
  const { services, tenant } = call.session;
  return new Task(async ({ run }) => {
    while (services.scripts.waitMsOf(tenant) > 0) await sleep(services.scripts.waitMsOf(tenant));
    let key: string | undefined;
    const { reply } = runScript(call, (touched) => {
      key = touched;
      throw new AbortScript(ONE_KEY_ONLY.failure);
    });
    return key === undefined ? reply : run(onOneKey(call, key));
  });
}

function planCall(call: Call): ReadyPlan {
  const keys = new Set(call.keys.map(keyOf));
  if (keys.size > 1) throw ONE_KEY_ONLY;
  return keys.size === 0 ? onUndeclaredKey(call) : onOneKey(call, [...keys][0]);
}

function evaluating(commandOf: Finder, by: 'source' | 'sha', isReadOnly: boolean): Spec {
  function plan(words: Words, session: Session): Plan {
    const { tenant, services } = session;
    if (by === 'sha' && words[1].length !== 40) throw NO_SCRIPT;
    const count = Number(integerOf(words[2]));
    if (count > words.length - 3) throw new CommandError("ERR Number of keys can't be greater than number of args");
    if (count < 0) throw new CommandError("ERR Number of keys can't be negative");
    const mayShare = session.caller().scopes.includes('write');
    const sha = lower(words[1]);
    if (by === 'sha' && !SHA.test(sha)) throw NO_SCRIPT;
    const found = by === 'sha' ? services.scripts.find(tenant, sha) : services.scripts.load(tenant, words[1], mayShare);
    const rest = { keys: words.slice(3, 3 + count), args: words.slice(3 + count), isReadOnly, commandOf };
    const frozen = session.copy();
    function planWith(script: Script | undefined): ReadyPlan {
      if (!script) throw NO_SCRIPT;
      return planCall({ ...rest, script, session: frozen });
    }
    return found instanceof Promise ? found.then(planWith) : planWith(found);
  }
  return { arity: -3, scopes: isReadOnly ? READ : WRITE, metric: 'script', plan };
}

async function exists(words: Words, { tenant, services }: Session): Promise<Reply> {
  if (words.length > 2 + SHAS_MAX) throw new CommandError(`ERR ask about at most ${SHAS_MAX} scripts at a time`);
  const shas = words.slice(2).map(lower);
  return Promise.all(shas.map(async (sha) => (SHA.test(sha) && (await services.scripts.find(tenant, sha)) ? 1 : 0)));
}

function planFlush(words: Words, { tenant, keyspace, services }: Session): Plan {
  if (keyspace.keyPrefix !== undefined) throw SHARED_SCRIPTS;
  if (words.length > 3 || (words.length === 3 && !isFlushMode(words[2]))) {
    throw new CommandError('ERR SCRIPT FLUSH only support SYNC|ASYNC option');
  }
  return new Task(() => services.scripts.flush(tenant).then(() => OK));
}

export function scriptCommands(commandOf: Finder): Specs {
  const load = async ([, , source]: Words, { tenant, services }: Session): Promise<Reply> =>
    (await services.scripts.load(tenant, source, true)).sha;
  return {
    eval: evaluating(commandOf, 'source', false),
    evalsha: evaluating(commandOf, 'sha', false),
    eval_ro: evaluating(commandOf, 'source', true),
    evalsha_ro: evaluating(commandOf, 'sha', true),
    'script|load': { arity: 3, scopes: WRITE, metric: 'other', plan: load },
    'script|exists': { arity: -3, scopes: [], metric: 'other', plan: exists },
    'script|flush': { arity: -2, scopes: WRITE, metric: 'purge', plan: planFlush },
  };
}
