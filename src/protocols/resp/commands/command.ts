import type { Scope } from '../../../auth/types.js';
import type { Draft } from '../../../kv/atomic/draft.js';
import { keyOfBytes } from '../../../kv/key-bytes.js';
import { accessFault, check, keyFault } from '../../../kv/rules.js';
import type { OperationName } from '../../../net/request-counts.js';
import { NodeFailure, outcomeUnknown } from '../failures.js';
import { byKey } from '../fuse.js';
import { type Access, isRead, type Operation, type Plan, Work } from '../plan.js';
import { Failure, type Reply } from '../reply.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';

export interface Spec {
  /** Its words, with the name. Below 0 it is the least number. */
  arity: number;
  /** 'none' needs no credentials. An empty list needs any. */
  scopes: readonly Scope[] | 'none';
  /** What these words need besides. */
  moreScopes?(words: Words): readonly Scope[];
  /** The HTTP operation that it counts as. */
  metric: OperationName;
  /** Where its keys are. A `last` of -1 is the last word. */
  keys?: readonly [first: number, last: number, step: number];
  /** In a transaction it runs at once, or is refused. Any other is queued. */
  inTransaction?: 'runs' | 'refused';
  isForScripts?: boolean;
  /** A known caller lacks one of its `scopes`. */
  onRefused?(words: Words, session: Session, name: string): void;
  /** Throws an error that is meant for the caller. */
  plan(words: Words, session: Session, name: string): Plan;
}

export interface Command extends Spec {
  /** In small letters. A subcommand's is like `client|id`. */
  name: string;
}

export type Specs = Readonly<Record<string, Spec>>;

export const NO_SCOPES: readonly Scope[] = [];
export const READ: readonly Scope[] = ['read'];
export const WRITE: readonly Scope[] = ['write'];
/** For a change that shows the value. */
export const BOTH: readonly Scope[] = ['read', 'write'];

/** The commands that have subcommands. */
export const PARENTS: readonly string[] = ['client', 'command', 'config', 'memory', 'script'];

export const hasArity = ({ arity }: Spec, { length }: Words): boolean =>
  arity < 0 ? length >= -arity : length === arity;

/** Throws if the caller may not run it. */
export function authorize(command: Command, words: Words, session: Session): void {
  const { scopes, moreScopes, name, keys } = command;
  try {
    if (scopes !== 'none') session.caller(scopes, name);
  } catch (error) {
    if (session.identity) command.onRefused?.(words, session, name);
    throw error;
  }
  if (moreScopes) session.caller(moreScopes(words), name);
  if (keys && session.keyspace.keyPrefix !== undefined) checkKeys(keys, words, session);
}

/** The service would refuse each key by itself. As in Redis, one such key stops its whole command or transaction. */
function checkKeys([first, last, step]: NonNullable<Spec['keys']>, words: Words, { keyspace }: Session): void {
  const end = last < 0 ? words.length : Math.min(last + 1, words.length);
  for (let at = first; at < end; at += step) check(accessFault(keyspace, keyOfBytes(words[at])));
}

export const forAnyCaller = (arity: number, plan: Spec['plan']): Spec => ({ arity, scopes: [], metric: 'other', plan });

/** A command on keys, which scripts may call. */
export function keyed(
  arity: number,
  scopes: readonly Scope[],
  metric: OperationName,
  plan: Spec['plan'],
  keys: Spec['keys'] = [1, 1, 1],
): Spec {
  return { arity, scopes, metric, plan, keys, isForScripts: true };
}

export function keyOf(word: Buffer): string {
  const key = keyOfBytes(word);
  check(keyFault(key));
  return key;
}

export function operationOn(session: Session, word: Buffer, access: Access, run: Operation['run']): Operation {
  return { keyspace: session.keyspace, key: keyOf(word), access, run, scriptsOf: undefined };
}

export function onKey(session: Session, word: Buffer, access: Access, run: (draft: Draft) => Reply): Work {
  return new Work([operationOn(session, word, access, run)]);
}

/** If any key fails, the command does. */
export function onKeys(session: Session, operations: readonly Operation[], combine: (replies: Reply[]) => Reply): Work {
  function combineAll(replies: Reply[]): Reply {
    const failure = replies.find((reply) => reply instanceof Failure);
    if (failure === undefined) return combine(replies);
    const isPartial = !isRead(operations[0]) && replies.some((reply) => reply !== failure);
    return isPartial && failure instanceof NodeFailure ? outcomeUnknown(`for some keys: ${failure.text}`) : failure;
  }
  return operations.length === 1 ? new Work(operations, combineAll) : byKey(operations, combineAll, session.services);
}

export const sum = (replies: Reply[]): number => (replies as number[]).reduce((total, count) => total + count, 0);
