// The commands that replace a whole string.
import type { Draft } from '../../../kv/atomic/draft.js';
import { NO_TAGS } from '../../../kv/metadata.js';
import { CommandError, SYNTAX, valueTooLarge, wrongArity } from '../failures.js';
import type { Plan } from '../plan.js';
import { OK, type Reply } from '../reply.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { type Expiry, expiryOf, integerOf, isTimeUnit, lower, type TimeUnit } from './arguments.js';
import { BOTH, keyed, NO_SCOPES, onKey, onKeys, operationOn, READ, type Spec, type Specs, WRITE } from './command.js';
import { stringIn } from './entries.js';
import { WHY_ONE_KEY } from './left-out.js';

const ONE_KEY_ONLY = new CommandError(`ERR MSETNX takes one key here: ${WHY_ONE_KEY}`);

interface SetOptions {
  condition?: 'nx' | 'xx' | 'lease';
  lease?: number;
  life?: TimeUnit | 'keepttl';
  time?: Buffer;
  givesOld?: boolean;
}

function optionsOf(words: Words): SetOptions {
  const options: SetOptions = {};
  for (let at = 3; at < words.length; at++) {
    const option = lower(words[at]);
    const hasNext = at + 1 < words.length;
    const [fitsCondition, fitsLife] = [options.condition, options.life].map((given) => (given ?? option) === option);
    if (option === 'get') options.givesOld = true;
    else if ((option === 'nx' || option === 'xx') && fitsCondition) options.condition = option;
    else if (option === 'keepttl' && fitsLife) options.life = option;
    else if (isTimeUnit(option) && fitsLife && hasNext) [options.life, options.time] = [option, words[++at]];
    else if (option === 'lease' && fitsCondition && hasNext) {
      [options.condition, options.lease] = [option, Number(integerOf(words[++at]))];
    } else throw SYNTAX;
  }
  return options;
}

const asksForOld = (words: Words): boolean =>
  words.some((word, at) => at > 2 && word.length === 3 && lower(word) === 'get');

function put(draft: Draft, value: Uint8Array, expiry?: Expiry): Reply {
  const ttlMs = expiry ? expiry() : 0;
  if (expiry && ttlMs <= 0) draft.remove();
  else draft.put({ value, ttlMs, tags: NO_TAGS });
  return OK;
}

function planSet(words: Words, session: Session): Plan {
  const [, key, value] = words;
  if (words.length === 3) return onKey(session, key, 'put', (draft) => put(draft, value));
  const { condition, lease, life, time, givesOld } = optionsOf(words);
  const expiry = time && expiryOf(time, life as TimeUnit, 'set');
  if (!condition && !givesOld && life !== 'keepttl')
    return onKey(session, key, 'put', (draft) => put(draft, value, expiry));
  return onKey(session, key, 'edit', (draft) => {
    const old = givesOld ? (stringIn(draft) ?? null) : null;
    if (condition === (draft.entry ? 'nx' : 'xx')) return old;
    if (lease !== undefined) {
      const ttlMs = expiry?.();
      const stored = ttlMs === undefined || ttlMs > 0 ? { value, ttlMs: ttlMs ?? 0, tags: NO_TAGS } : undefined;
      if (!draft.fillLease(lease, stored)) return old;
    } else if (life === 'keepttl') draft.putForSameLife(value, NO_TAGS);
    else put(draft, value, expiry);
    return givesOld ? old : OK;
  });
}

function setWithTtl(unit: TimeUnit): Spec {
  return keyed(4, WRITE, 'put', ([, key, time, value], session, name) => {
    const expiry = expiryOf(time, unit, name);
    return onKey(session, key, 'put', (draft) => put(draft, value, expiry));
  });
}

function planSetIfAbsent([, key, value]: Words, session: Session): Plan {
  return onKey(session, key, 'edit', (draft) => {
    if (draft.entry) return 0;
    put(draft, value);
    return 1;
  });
}

function planSetMany(words: Words, session: Session, name: string): Plan {
  if (words.length % 2 === 0) throw wrongArity(name);
  const { valueBytesMax } = session.services;
  const operations = Array.from({ length: words.length >> 1 }, (_, pair) => {
    const value = words[2 * pair + 2];
    // Found later, it would leave the other keys written.
    if (value.length > valueBytesMax) throw valueTooLarge(valueBytesMax);
    return operationOn(session, words[2 * pair + 1], 'put', (draft) => put(draft, value));
  });
  return onKeys(session, operations, () => OK);
}

export const setCommands: Specs = {
  set: { ...keyed(-3, WRITE, 'put', planSet), moreScopes: (words) => (asksForOld(words) ? READ : NO_SCOPES) },
  setex: setWithTtl('ex'),
  psetex: setWithTtl('px'),
  setnx: keyed(3, WRITE, 'put', planSetIfAbsent),
  getset: keyed(3, BOTH, 'put', ([, key, value], session) =>
    onKey(session, key, 'edit', (draft) => {
      const old = stringIn(draft) ?? null;
      put(draft, value);
      return old;
    }),
  ),
  mset: keyed(-3, WRITE, 'batch_put', planSetMany, [1, -1, 2]),
  msetnx: keyed(
    -3,
    WRITE,
    'put',
    (words, session, name) => {
      if (words.length % 2 === 0) throw wrongArity(name);
      if (words.length > 3) throw ONE_KEY_ONLY;
      return planSetIfAbsent(words, session);
    },
    [1, -1, 2],
  ),
};
