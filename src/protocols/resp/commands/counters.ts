import { getField, withFields } from '../../../kv/hash.js';
import { CommandError } from '../failures.js';
import type { Plan } from '../plan.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { added, INT64_MIN, integerOf } from './arguments.js';
import { keyed, onKey, type Specs, WRITE } from './command.js';
import { changeHash, changeString, hashIn, stringIn } from './entries.js';
import { type LongDouble, parseLongDouble, sumAsText } from './long-double.js';

const ZERO = Buffer.from('0');
const NOT_FLOAT = new CommandError('ERR value is not a valid float');
const NOT_FINITE = new CommandError('ERR increment would produce NaN or Infinity');
const FIELD_NOT_INTEGER = new CommandError('ERR hash value is not an integer');
const FIELD_NOT_FLOAT = new CommandError('ERR hash value is not a float');

function floatOf(bytes: Uint8Array, error = NOT_FLOAT): LongDouble {
  const value = parseLongDouble(bytes);
  if (value === undefined) throw error;
  return value;
}

function addedFloats(value: LongDouble, by: LongDouble): string {
  const text = sumAsText(value, by);
  if (text === undefined) throw NOT_FINITE;
  return text;
}

/** `next` gives the new number, which is the reply too. */
function onCounter(session: Session, key: Buffer, next: (value: Uint8Array) => bigint | string): Plan {
  return onKey(session, key, 'edit', (draft) => {
    const total = next(stringIn(draft) ?? ZERO);
    changeString(draft, Buffer.from(String(total)));
    return total;
  });
}

function onField(session: Session, [, key, field]: Words, next: (value: Uint8Array) => bigint | string): Plan {
  return onKey(session, key, 'edit', (draft) => {
    const hash = hashIn(draft);
    const total = next((hash && getField(hash, field)) ?? ZERO);
    changeHash(draft, withFields(hash, [field, Buffer.from(String(total))])[0]);
    return total;
  });
}

function increment(session: Session, key: Buffer, by: bigint): Plan {
  return onCounter(session, key, (value) => added(integerOf(value), by));
}

export const counterCommands: Specs = {
  incr: keyed(2, WRITE, 'incr', ([, key], session) => increment(session, key, 1n)),
  decr: keyed(2, WRITE, 'incr', ([, key], session) => increment(session, key, -1n)),
  incrby: keyed(3, WRITE, 'incr', ([, key, by], session) => increment(session, key, integerOf(by))),
  decrby: keyed(3, WRITE, 'incr', ([, key, word], session) => {
    const by = integerOf(word);
    if (by === INT64_MIN) throw new CommandError('ERR decrement would overflow');
    return increment(session, key, -by);
  }),
  incrbyfloat: keyed(3, WRITE, 'incr', ([, key, by], session) =>
    onCounter(session, key, (value) => addedFloats(floatOf(value), floatOf(by))),
  ),
  hincrby: keyed(4, WRITE, 'incr', (words, session) => {
    const by = integerOf(words[3]);
    return onField(session, words, (value) => added(integerOf(value, FIELD_NOT_INTEGER), by));
  }),
  hincrbyfloat: keyed(4, WRITE, 'incr', (words, session) => {
    const by = floatOf(words[3]);
    if (by === 'infinite') throw new CommandError('ERR value is NaN or Infinity');
    return onField(session, words, (value) => addedFloats(floatOf(value, FIELD_NOT_FLOAT), by));
  }),
};
