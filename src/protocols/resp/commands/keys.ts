// The commands for keys of any type.
import type { Draft } from '../../../kv/atomic/draft.js';
import type { OperationName } from '../../../net/request-counts.js';
import { CommandError, SYNTAX } from '../failures.js';
import type { Access, Plan } from '../plan.js';
import { type Reply, Status } from '../reply.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { expiryOf, integerOf, lower, OPTION_BYTES_MAX, shown, type TimeUnit } from './arguments.js';
import { keyed, onKey, onKeys, operationOn, READ, type Spec, type Specs, sum, WRITE } from './command.js';
import { expireIn, persist, typeOf } from './entries.js';

/** About what the store needs for an entry besides its key and value. */
const ENTRY_BYTES = 100;

const exists = ({ entry }: Draft): number => (entry ? 1 : 0);

function remove(draft: Draft): number {
  const count = exists(draft);
  draft.remove();
  return count;
}

function counting(access: Access, metric: OperationName, run: (draft: Draft) => Reply): Spec {
  const plan = (words: Words, session: Session): Plan =>
    onKeys(
      session,
      words.slice(1).map((key) => operationOn(session, key, access, run)),
      sum,
    );
  return keyed(-2, access === 'remove' ? WRITE : READ, metric, plan, [1, -1, 1]);
}

function conditionsOf(words: Words): Set<string> {
  const unknown = words.slice(3).find((word) => !/^(nx|xx|gt|lt)$/.test(lower(word)));
  if (unknown) throw new CommandError(`ERR Unsupported option ${shown(unknown, OPTION_BYTES_MAX)}`);
  const given = new Set(words.slice(3).map(lower));
  if (given.has('nx') && given.size > 1) {
    throw new CommandError('ERR NX and XX, GT or LT options at the same time are not compatible');
  }
  if (given.has('gt') && given.has('lt'))
    throw new CommandError('ERR GT and LT options at the same time are not compatible');
  return given;
}

function expire(unit: TimeUnit): Spec {
  return keyed(-3, WRITE, 'touch', (words, session, name) => {
    const given = conditionsOf(words);
    const expiry = expiryOf(words[2], unit, name, true);
    return onKey(session, words[1], 'edit', (draft) => {
      if (!draft.entry) return 0;
      const [oldMs, newMs] = [draft.entry.ttlMs || Infinity, expiry()];
      if (given.has(oldMs === Infinity ? 'xx' : 'nx') || given.has(newMs > oldMs ? 'lt' : 'gt')) return 0;
      expireIn(draft, newMs);
      return 1;
    });
  });
}

function timeLeft(unitMs: number, isDeadline: boolean): Spec {
  return keyed(2, READ, 'head', ([, key], session) =>
    onKey(session, key, 'head', ({ entry }) => {
      if (!entry) return -2;
      if (entry.ttlMs === 0) return -1;
      // A rate limiter takes a PTTL of 0 for a window that is over.
      return Math.round((Math.max(1, entry.ttlMs) + (isDeadline ? Date.now() : 0)) / unitMs);
    }),
  );
}

function planMemoryUsage(words: Words, session: Session): Plan {
  for (let at = 3; at < words.length; at += 2) {
    if (lower(words[at]) !== 'samples' || at + 1 === words.length || integerOf(words[at + 1]) < 0n) throw SYNTAX;
  }
  const key = words[2];
  return onKey(session, key, 'head', (draft) => (draft.entry ? ENTRY_BYTES + key.length + draft.size : null));
}

export const keyCommands: Specs = {
  del: counting('remove', 'delete', remove),
  unlink: counting('remove', 'delete', remove),
  exists: counting('head', 'head', exists),
  touch: counting('get', 'get', exists),
  type: keyed(2, READ, 'head', ([, key], session) => onKey(session, key, 'head', (draft) => new Status(typeOf(draft)))),
  expire: expire('ex'),
  pexpire: expire('px'),
  expireat: expire('exat'),
  pexpireat: expire('pxat'),
  persist: keyed(2, WRITE, 'touch', ([, key], session) =>
    onKey(session, key, 'edit', (draft) => Number(persist(draft))),
  ),
  ttl: timeLeft(1000, false),
  pttl: timeLeft(1, false),
  expiretime: timeLeft(1000, true),
  pexpiretime: timeLeft(1, true),
  'memory|usage': keyed(-3, READ, 'head', planMemoryUsage, [2, 2, 1]),
};
