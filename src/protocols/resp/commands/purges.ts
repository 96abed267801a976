// The commands that delete many keys at once. Each leaves an audit line, also when it is refused.
import { ForbiddenError, OutcomeUnknownError } from '../../../base/errors.js';
import { DATABASE_COUNT } from '../../../base/ids.js';
import { inDatabase, type Keyspace } from '../../../kv/rules.js';
import type { Outcome, Target } from '../../audit.js';
import { SYNTAX } from '../failures.js';
import { Task } from '../plan.js';
import { OK } from '../reply.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { isFlushMode, lower, textOf } from './arguments.js';
import { type Spec, type Specs, WRITE } from './command.js';

interface Purge {
  arity: number;
  isRoutine: boolean;
  /** For the log. It takes any words, and never throws. */
  targetOf(words: Words, session: Session): Target;
  /** Throws for bad words, and gives the work. */
  prepare(words: Words, session: Session): () => Promise<void>;
}

function outcomeOf(error: unknown): Outcome {
  if (error instanceof ForbiddenError) return 'refused';
  return error instanceof OutcomeUnknownError ? 'unknown' : 'failed';
}

function audited({ arity, isRoutine, targetOf, prepare }: Purge): Spec {
  /** The session may have changed by the time that the outcome is known. */
  function auditOf(words: Words, session: Session, command: string): (outcome: Outcome) => void {
    const attempt = { caller: session.caller(), from: session.socket.remoteAddress, target: targetOf(words, session) };
    return (outcome) => session.services.auditPurge({ ...attempt, outcome, isRoutine, details: { command } });
  }
  return {
    arity,
    scopes: WRITE,
    metric: 'purge',
    onRefused: (words, session, name) => auditOf(words, session, name)('refused'),
    plan(words, session, name) {
      const work = prepare(words, session);
      const audit = auditOf(words, session, name);
      return new Task(async () => {
        try {
          await work();
        } catch (error) {
          audit(outcomeOf(error));
          throw error;
        }
        audit('done');
        return OK;
      });
    },
  };
}

function flushing(targetOf: (session: Session) => Target, keyspacesOf: (session: Session) => Keyspace[]): Spec {
  return audited({
    arity: -1,
    isRoutine: false,
    targetOf: (_words, session) => ({ prefix: session.caller().keyPrefix, ...targetOf(session) }),
    prepare(words, session) {
      if (words.length > 2 || (words.length === 2 && !isFlushMode(words[1]))) throw SYNTAX;
      const [keyspaces, caller] = [keyspacesOf(session), session.caller()];
      return () => session.services.values.flush(keyspaces, caller);
    },
  });
}

const selected = ({ database }: Session): Target => ({ db: String(database) });
const kindOf = (word: Buffer): string | undefined => ['tag', 'prefix'].find((kind) => kind === lower(word));

export const purgeCommands: Specs = {
  flushdb: flushing(selected, ({ keyspace }) => [keyspace]),
  flushall: flushing(
    () => ({ db: 'all' }),
    (session) => Array.from({ length: DATABASE_COUNT }, (_, database) => inDatabase(session.caller(), database)),
  ),
  'shoal.purge': audited({
    arity: 3,
    isRoutine: true,
    targetOf([, word, text], session) {
      const kind = kindOf(word);
      return { ...(kind && { [kind]: text.toString() }), ...selected(session) };
    },
    prepare([, word, text], session) {
      const kind = kindOf(word);
      if (!kind) throw SYNTAX;
      const target = kind === 'tag' ? { tag: textOf(text) } : { prefix: textOf(text) };
      const [keyspace, caller] = [session.keyspace, session.caller()];
      return () => session.services.values.purge(keyspace, target, 'quorum', caller);
    },
  }),
};
