// The commands that read a string, or change a part of it.

import { NO_BYTES } from '../../../base/bytes.js';
import type { Draft } from '../../../kv/atomic/draft.js';
import type { Keyspace } from '../../../kv/rules.js';
import { CommandError, SYNTAX, valueTooLarge } from '../failures.js';
import { type Operation, type Plan, Work } from '../plan.js';
import type { Reply } from '../reply.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { expiryOf, integerOf, isTimeUnit, lower } from './arguments.js';
import { BOTH, keyed, keyOf, onKey, onKeys, operationOn, READ, type Specs, WRITE } from './command.js';
import { changeString, expireIn, persist, stringIn, typeOf } from './entries.js';

const BAD_OFFSET = new CommandError('ERR offset is out of range');

const get = (draft: Draft): Reply => stringIn(draft) ?? null;
const getIfString = (draft: Draft): Reply => (typeOf(draft) === 'string' ? get(draft) : null);

export function getOperation(keyspace: Keyspace, key: string): Operation {
  return { keyspace, key, access: 'get', run: get, scriptsOf: undefined };
}

function planGetEx(words: Words, session: Session): Plan {
  let [life, time] = ['', NO_BYTES];
  for (let at = 2; at < words.length; at++) {
    const option = lower(words[at]);
    const isKnown = option === 'persist' || (isTimeUnit(option) && at + 1 < words.length);
    if (!isKnown || (life || option) !== option) throw SYNTAX;
    life = option;
    if (option !== 'persist') time = words[++at];
  }
  return onKey(session, words[1], life === '' ? 'get' : 'edit', (draft) => {
    const value = stringIn(draft);
    if (!value) return null;
    if (isTimeUnit(life)) expireIn(draft, expiryOf(time, life, 'getex')());
    else if (life === 'persist') persist(draft);
    return value;
  });
}

function planGetRange([, key, first, last]: Words, session: Session): Plan {
  const [start, end] = [first, last].map((word) => Number(integerOf(word)));
  return onKey(session, key, 'get', (draft) => {
    const value = stringIn(draft) ?? NO_BYTES;
    if (end < 0 && start < 0 && start > end) return NO_BYTES;
    const [from, to] = [start, end].map((place) => Math.max(0, place < 0 ? value.length + place : place));
    return value.subarray(from, to + 1);
  });
}

function planSetRange([, key, place, part]: Words, session: Session): Plan {
  const offset = Number(integerOf(place));
  const { valueBytesMax } = session.services;
  if (offset < 0) throw BAD_OFFSET;
  return onKey(session, key, 'edit', (draft) => {
    const old = stringIn(draft) ?? NO_BYTES;
    if (part.length === 0) return old.length;
    if (offset + part.length > valueBytesMax) throw valueTooLarge(valueBytesMax);
    const value = Buffer.concat([old], Math.max(old.length, offset + part.length));
    value.set(part, offset);
    changeString(draft, value);
    return value.length;
  });
}

export const stringCommands: Specs = {
  get: keyed(2, READ, 'get', ([, key], session) => new Work([getOperation(session.keyspace, keyOf(key))])),
  mget: keyed(
    -2,
    READ,
    'batch_get',
    (words, session) => {
      const operations = words.slice(1).map((key) => operationOn(session, key, 'get', getIfString));
      return onKeys(session, operations, (values) => values);
    },
    [1, -1, 1],
  ),
  getex: keyed(-2, BOTH, 'touch', planGetEx),
  getdel: keyed(2, BOTH, 'delete', ([, key], session) =>
    onKey(session, key, 'edit', (draft) => {
      const value = get(draft);
      draft.remove();
      return value;
    }),
  ),
  strlen: keyed(2, READ, 'head', ([, key], session) =>
    onKey(session, key, 'head', (draft) => {
      stringIn(draft);
      return draft.size;
    }),
  ),
  append: keyed(3, WRITE, 'put', ([, key, part], session) =>
    onKey(session, key, 'edit', (draft) => {
      changeString(draft, Buffer.concat([stringIn(draft) ?? NO_BYTES, part]));
      return draft.size;
    }),
  ),
  getrange: keyed(4, READ, 'get', planGetRange),
  substr: keyed(4, READ, 'get', planGetRange),
  setrange: keyed(4, WRITE, 'put', planSetRange),
};
