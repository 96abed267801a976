import { fieldCount, fieldsOf, getField, withFields, withoutFields } from '../../../kv/hash.js';
import { CommandError, replyTooLarge, SYNTAX, wrongArity } from '../failures.js';
import type { Plan } from '../plan.js';
import { bytesIn, OK, Pairs, type Reply } from '../reply.js';
import type { Services } from '../services.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { INT64_MAX, INT64_MIN, integerOf, lower } from './arguments.js';
import { keyed, onKey, READ, type Spec, type Specs, WRITE } from './command.js';
import { changeHash, hashIn } from './entries.js';
import { cursorOf, scanOptionsOf } from './scan.js';

type Hash = Uint8Array | undefined;

/** For more fields than this, one pass over the hash costs less than a search for each. */
const SEARCHES_MAX = 8;
const REPEATS_MAX = 65_536;

const nameOf = (field: Uint8Array): string => Buffer.from(field).toString('latin1');
const pairsOf = (hash: Hash): Uint8Array[] => (hash ? fieldsOf(hash) : []);
const fieldIn = (hash: Hash, field: Uint8Array): Uint8Array | null => (hash && getField(hash, field)) ?? null;

function reading(arity: number, answer: (hash: Hash, words: Words, session: Session) => Reply): Spec {
  return keyed(arity, READ, 'get', (words, session) =>
    onKey(session, words[1], 'get', (draft) => answer(hashIn(draft), words, session)),
  );
}

function setting(answer: (added: number) => Reply): Spec {
  return keyed(-4, WRITE, 'put', (words, session, name) => {
    if (words.length % 2 === 1) throw wrongArity(name);
    return onKey(session, words[1], 'edit', (draft) => {
      const [hash, added] = withFields(hashIn(draft), words.slice(2));
      changeHash(draft, hash);
      return answer(added);
    });
  });
}

/** For a reply that repeats fields, and so may be far larger than the hash. */
function withinLimit(reply: Reply, { replyBytesMax }: Services): Reply {
  if (bytesIn(reply) > replyBytesMax) throw new CommandError(replyTooLarge(replyBytesMax).text);
  return reply;
}

function getMany(hash: Hash, words: Words, { services }: Session): Reply {
  const fields = words.slice(2);
  if (fields.length <= SEARCHES_MAX) return fields.map((field) => fieldIn(hash, field));
  const pairs = pairsOf(hash);
  const byName = new Map<string, Uint8Array>();
  for (let at = 0; at < pairs.length; at += 2) byName.set(nameOf(pairs[at]), pairs[at + 1]);
  return withinLimit(
    fields.map((field) => byName.get(nameOf(field)) ?? null),
    services,
  );
}

/** A hash is one entry, so the first page is the whole of it, as in Redis for a small hash. */
function planScan(words: Words, session: Session): Plan {
  cursorOf(words[2]);
  return onKey(session, words[1], 'get', (draft) => {
    const hash = hashIn(draft);
    if (!hash) return ['0', []];
    const { matches, omitsValues } = scanOptionsOf(words.slice(3), 'hash');
    const pairs = fieldsOf(hash);
    const isMatch = pairs.map((field, at) => at % 2 === 0 && (matches?.(field) ?? true));
    return ['0', pairs.filter((_, at) => isMatch[at] || (!omitsValues && at % 2 === 1 && isMatch[at - 1]))];
  });
}

/** Places among `size`. A count below 0 allows repeats. */
function drawn(size: number, count: number): number[] {
  const below = (limit: number): number => Math.floor(Math.random() * limit);
  if (count < 0) return Array.from({ length: size > 0 ? -count : 0 }, () => below(size));
  const places = Array.from({ length: size }, (_, place) => place);
  for (let at = 0; at < Math.min(count, size); at++) {
    const other = at + below(size - at);
    [places[at], places[other]] = [places[other], places[at]];
  }
  return places.slice(0, count);
}

function planRandomFields(words: Words, session: Session): Plan {
  const count = words.length > 2 ? integerOf(words[2]) : 1n;
  const hasValues = words.length > 3;
  if (count === INT64_MIN)
    throw new CommandError(`ERR value is out of range, value must between ${-INT64_MAX} and ${INT64_MAX}`);
  if (words.length > 4 || (hasValues && lower(words[3]) !== 'withvalues')) throw SYNTAX;
  if (count < -REPEATS_MAX || (hasValues && count > INT64_MAX / 2n))
    throw new CommandError('ERR value is out of range');
  const { protocol, services } = session;
  return onKey(session, words[1], 'get', (draft) => {
    const pairs = pairsOf(hashIn(draft));
    const picks = drawn(pairs.length / 2, Number(count)).map((place) =>
      pairs.slice(2 * place, 2 * place + (hasValues ? 2 : 1)),
    );
    if (words.length === 2) return picks[0]?.[0] ?? null;
    return withinLimit(hasValues && protocol === 3 ? picks : picks.flat(), services);
  });
}

export const hashCommands: Specs = {
  hset: setting((added) => added),
  hmset: setting(() => OK),
  hsetnx: keyed(4, WRITE, 'put', ([, key, field, value], session) =>
    onKey(session, key, 'edit', (draft) => {
      const hash = hashIn(draft);
      if (fieldIn(hash, field)) return 0;
      changeHash(draft, withFields(hash, [field, value])[0]);
      return 1;
    }),
  ),
  hdel: keyed(-3, WRITE, 'delete', (words, session) =>
    onKey(session, words[1], 'edit', (draft) => {
      const hash = hashIn(draft);
      const [rest, removed] = hash ? withoutFields(hash, words.slice(2)) : [hash, 0];
      if (removed > 0) changeHash(draft, rest);
      return removed;
    }),
  ),
  hget: reading(3, (hash, words) => fieldIn(hash, words[2])),
  hmget: reading(-3, getMany),
  hexists: reading(3, (hash, words) => (fieldIn(hash, words[2]) ? 1 : 0)),
  hstrlen: reading(3, (hash, words) => fieldIn(hash, words[2])?.length ?? 0),
  hlen: reading(2, (hash) => (hash ? fieldCount(hash) : 0)),
  hgetall: reading(2, (hash) => new Pairs(pairsOf(hash))),
  hkeys: reading(2, (hash) => pairsOf(hash).filter((_, at) => at % 2 === 0)),
  hvals: reading(2, (hash) => pairsOf(hash).filter((_, at) => at % 2 === 1)),
  hrandfield: keyed(-2, READ, 'get', planRandomFields),
  hscan: keyed(-3, READ, 'get', planScan),
};
