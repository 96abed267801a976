// For each command, how to make up its arguments.
import { createHash } from 'node:crypto';
import type { Command, Words } from './words.js';

type Makers = Record<string, (words: Words) => Command>;

export const PASSWORD = 'secret';

const none = (): Command => [];
const key = (w: Words): Command => [w.key()];
const keys = (w: Words): Command => w.times(1, 4, () => w.key());
const keyValue = (w: Words): Command => [w.key(), w.value()];
const keyField = (w: Words): Command => [w.key(), w.field()];
const keyFields = (w: Words): Command => [w.key(), ...w.times(1, w.pick([3, 14]), () => w.field())];
const keyPairs = (w: Words): Command => [w.key(), ...w.times(1, w.pick([2, 12]), () => [w.field(), w.value()]).flat()];
const range = (w: Words): Command => [w.key(), w.whole(), w.whole()];
const lives = (w: Words) => ['ex', 'px', 'exat', 'pxat'].map((unit) => () => [unit, w.time(unit)]);
const expire = (unit: string) => (w: Words) => [w.key(), w.time(unit), ...w.options(2, 'nx', 'xx', 'gt', 'lt')];
const flush = (w: Words): Command => w.options(1, 'sync', 'async');
const match = (w: Words) => () => ['match', w.glob()];
const password = (w: Words): string => (w.odds(0.7) ? PASSWORD : 'wrong');
const clientName = (w: Words): string => w.pick(['', 'web-1', 'a b', 'a\n', '\xe9', '~!']);
const commandName = (w: Words): string => w.anyCase(w.pick([...Object.keys(ALL), 'nothing']));

/** Each touches one key, or `Words.onlyKey` alone while that is set. */
export const ON_KEYS: Makers = {
  get: key,
  getdel: key,
  getex: (w) => [w.key(), ...w.options(2, 'persist', ...lives(w))],
  getrange: range,
  substr: range,
  strlen: key,
  mget: keys,
  set: (w) => [...keyValue(w), ...w.options(3, 'nx', 'xx', 'get', 'keepttl', ...lives(w))],
  setex: (w) => [w.key(), w.time('ex'), w.value()],
  psetex: (w) => [w.key(), w.time('px'), w.value()],
  setnx: keyValue,
  getset: keyValue,
  mset: (w) => w.times(1, 4, () => keyValue(w)).flat(),
  msetnx: keyValue,
  append: keyValue,
  setrange: (w) => [w.key(), w.pick(['-1', 'x', '0', '1', '7', '50', '33000', '70000']), w.value()],
  incr: key,
  decr: key,
  incrby: (w) => [w.key(), w.whole()],
  decrby: (w) => [w.key(), w.whole()],
  incrbyfloat: (w) => [w.key(), w.float()],
  del: keys,
  unlink: keys,
  exists: keys,
  touch: keys,
  type: key,
  expire: expire('ex'),
  pexpire: expire('px'),
  expireat: expire('exat'),
  pexpireat: expire('pxat'),
  persist: key,
  ttl: key,
  pttl: key,
  expiretime: key,
  pexpiretime: key,
  'memory|usage': (w) => [w.key(), ...w.options(2, () => ['samples', w.whole()])],
  hset: keyPairs,
  hmset: keyPairs,
  hsetnx: (w) => [...keyField(w), w.value()],
  hdel: keyFields,
  hget: keyField,
  hmget: keyFields,
  hexists: keyField,
  hstrlen: keyField,
  hlen: key,
  hgetall: key,
  hkeys: key,
  hvals: key,
  hrandfield: (w) => {
    const count = w.odds(0.9)
      ? String(w.integer(-4, 30))
      : w.pick(['x', '-9223372036854775808', '9223372036854775807']);
    return w.odds(0.3) ? key(w) : [w.key(), count, ...w.options(1, 'withvalues')];
  },
  hscan: (w) => [
    w.key(),
    w.odds(0.8)
      ? '0'
      : w.pick(['7', '-1', '+0', '00', '', ' 0', '0 ', '-', '18446744073709551615', '18446744073709551616']),
    ...w.options(2, match(w), () => ['count', w.whole()]),
  ],
  hincrby: (w) => [...keyField(w), w.whole()],
  hincrbyfloat: (w) => [...keyField(w), w.float()],
};

const SCRIPTS = [
  'return {KEYS[1], ARGV[1], #ARGV, 1.9, true, false, {ok = "fine"}, {err = "BAD thing"}, nil, 1}',
  'return redis.call("get", KEYS[1])',
  'return {redis.call("exists", KEYS[1]), redis.call("type", KEYS[1]), redis.pcall("hgetall", KEYS[1])}',
  'if redis.call("get", KEYS[1]) == ARGV[1] then return redis.call("del", KEYS[1]) else return 0 end',
  'local n = redis.call("incr", KEYS[1]) redis.call("append", KEYS[1], 0) return {n, redis.call("get", KEYS[1])}',
  'redis.call("set", KEYS[1], ARGV[1]) return redis.call("hget", KEYS[1], "f")',
  'redis.call("append", KEYS[1], "!") error("after a write")',
  'return {redis.call("hgetall", KEYS[1]), redis.call("hget", KEYS[1], "none")}',
  'return {redis.call("ping"), redis.call("echo", 0.1), #redis.call("time")}',
  'return {redis.pcall("nothing"), redis.pcall("get"), redis.pcall("multi"), redis.pcall("script", "flush")}',
  '#!lua flags=no-writes\nreturn {redis.pcall("strlen", KEYS[1]), redis.pcall("del", KEYS[1])}',
  'return (',
];
const CALLERS = ['return redis.call(unpack(ARGV))', 'return {redis.pcall(unpack(ARGV))}'];
/** Inside a script's reply, nothing can tell which parts come from the clock, from chance or from the allocator. */
const FOR_CALLERS = Object.keys(ON_KEYS).filter((name) => !/ttl|expiretime|memory|rand/.test(name));

export const shaOf = (source: string): string => createHash('sha1').update(source, 'latin1').digest('hex');
const script = (w: Words): string => w.pick([...SCRIPTS, ...CALLERS]);

function evaluation(w: Words, nameOf: (source: string) => string): Command {
  const [outer, only] = [w.onlyKey, w.key()];
  if (w.odds(0.5)) return [nameOf(w.pick(SCRIPTS)), w.odds(0.9) ? '1' : w.pick(['-1', '9', 'x']), only, w.value()];
  w.onlyKey = only;
  const called = commandOf(w, w.pick(FOR_CALLERS));
  w.onlyKey = outer;
  const declared = outer === undefined ? w.times(0, 2, () => only) : [only];
  return [nameOf(w.pick(CALLERS)), String(declared.length), ...declared, ...called];
}

const bySource = (w: Words): Command => evaluation(w, (source) => source);
const bySha = (w: Words): Command => evaluation(w, (source) => (w.odds(0.9) ? w.anyCase(shaOf(source)) : w.junk()));

export const EVALUATIONS: Makers = { eval: bySource, eval_ro: bySource, evalsha: bySha, evalsha_ro: bySha };

export const ON_SERVER: Makers = {
  ping: (w) => w.times(0, 1, () => w.value()),
  echo: (w) => [w.value()],
  select: (w) => [w.odds(0.8) ? w.pick(['0', '0', '1', '15']) : w.whole(15, 17)],
  // With so high a count, both servers give every key in one page.
  scan: (w) => [
    w.odds(0.9) ? '0' : w.pick(['x', '1.5', ' 0', '18446744073709551616']),
    ...['count', '100000'],
    ...w.options(3, match(w), () => ['type', w.anyCase(w.pick(['string', 'hash', 'list', 'none']))]),
    ...(w.odds(0.1) ? ['count', w.pick(['0', '-1', 'x'])] : []),
  ],
  keys: (w) => [w.glob()],
  randomkey: none,
  dbsize: none,
  time: none,
  role: none,
  unwatch: none,
  info: (w) => w.options(2, 'server', 'memory', 'replication', 'stats', 'all', 'nothing'),
  'config|get': (w) => w.options(3, 'databases', 'appendonly', 'save', 'time?ut', 'databas*', 'nothing'),
  'client|id': none,
  'client|info': none,
  'client|getname': none,
  'client|setname': (w) => [clientName(w)],
  command: none,
  'command|count': none,
  'command|info': (w) => w.times(1, 3, () => commandName(w)),
  'command|docs': () => ['nothing'],
  'command|list': (w) => w.options(1, () => ['filterby', w.anyCase('pattern'), w.pick(['hs*', 'GETE?', 'eval*', 'z'])]),
  'command|getkeys': (w) => commandOf(w, w.pick([...Object.keys({ ...ON_KEYS, ...EVALUATIONS }), 'echo', 'watch'])),
  'script|load': (w) => [script(w)],
  'script|exists': (w) => w.times(1, 3, () => w.anyCase(shaOf(script(w)))),
  ...Object.fromEntries(['client', 'command', 'config', 'memory', 'script'].map((name) => [`${name}|help`, none])),
};

/** Steps use these with care: they are slow, or change what later commands mean. */
const OTHERS: Makers = {
  flushdb: flush,
  flushall: flush,
  'script|flush': flush,
  multi: none,
  exec: none,
  discard: none,
  watch: (w) => w.times(1, 2, () => w.key()),
  auth: (w) => [...w.times(0, 1, () => 'default'), password(w)],
  hello: (w) => [
    w.odds(0.8) ? w.pick(['2', '3']) : w.whole(1, 4),
    ...w.options(1, () => ['auth', 'default', password(w)]),
    ...w.options(1, () => ['setname', clientName(w)]),
  ],
  reset: none,
  quit: none,
};

export const ALL: Makers = { ...ON_KEYS, ...EVALUATIONS, ...ON_SERVER, ...OTHERS };

export function commandOf(w: Words, name: string): Command {
  return [...name.split('|').map((part) => w.anyCase(part)), ...ALL[name](w)];
}

/** With a word too few, a word too many, or a wrong one. */
export function damaged(w: Words, command: Command): Command {
  const at = w.integer(0, command.length - 1);
  if (w.odds(0.4)) return command.slice(0, Math.max(1, at));
  return w.odds(0.5) ? [...command, w.junk()] : command.with(at, `?${w.junk()}`);
}
