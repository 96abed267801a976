// What one seed does. It keeps clear of the differences that are meant: it gives a script, WATCH and MSETNX one key,
// signs in outside MULTI, and stays within the limits.
import { commandOf, damaged, EVALUATIONS, ON_KEYS, ON_SERVER, PASSWORD, shaOf } from './commands.js';
import { type Command, Words } from './words.js';

export const CONNECTION_COUNT = 3;

export type Step = { connection: number } & (
  | { kind: 'pipelined' | 'one by one' | 'inline'; commands: Command[] }
  /** Follows the cursor to the end. */
  | { kind: 'walk'; options: Command }
);

const ON_ONE_KEY = [...Object.keys(ON_KEYS), ...Object.keys(EVALUATIONS), 'set', 'set', 'hset', 'hset', 'del', 'get'];
const UNITS = { expire: 'ex', pexpire: 'px', expireat: 'exat', pexpireat: 'pxat' };
const FAR_TIMES = ['9223372036854775807', '9223372036854775', '9223372036854776', '9000000000000000', '99999999999999'];

function anyCommand(w: Words): Command {
  const rare = w.odds(0.1) ? w.pick(['flushdb', 'flushall']) : w.pick(Object.keys(ON_SERVER));
  const command = commandOf(w, w.odds(0.85) ? w.pick(ON_ONE_KEY) : rare);
  // A damaged SCAN may lose its COUNT, and a damaged call may name another key.
  const mayDamage = !/^(scan|eval)/i.test(command[0]);
  if (w.odds(0.9)) return command;
  return mayDamage ? damaged(w, command) : command.slice(0, w.integer(1, 2));
}

function onKey(w: Words, key: string, low: number, high: number): Command[] {
  w.onlyKey = key;
  const commands = w.times(low, high, () => commandOf(w, w.pick(ON_ONE_KEY)));
  w.onlyKey = undefined;
  return commands;
}

function sending(w: Words, commands: Command[], connection = w.integer(0, CONNECTION_COUNT - 1)): Step {
  const kind = w.pick(['pipelined', 'pipelined', 'pipelined', 'one by one', 'inline'] as const);
  // Redis counts a key that has expired until something looks at it.
  const swept = (command: Command) =>
    /^dbsize$/i.test(command[0]) ? [['scan', '0', 'count', '100000'], command] : [command];
  return { connection, kind, commands: commands.flatMap(swept) };
}

function transaction(w: Words, body: Command[]): Command[] {
  const strays = [['multi'], ['watch', 'a'], ['nothing'], ['get'], ['exec', 'x'], ['discard', 'x']];
  const queued = w.odds(0.15) ? body.toSpliced(w.integer(0, body.length), 0, w.pick(strays)) : body;
  return [commandOf(w, 'multi'), ...queued, commandOf(w, w.odds(0.9) ? 'exec' : 'discard')];
}

function watching(w: Words): Step[] {
  const [key, connection] = [w.key(), w.integer(0, CONNECTION_COUNT - 1)];
  const other = (connection + w.integer(0, CONNECTION_COUNT - 1)) % CONNECTION_COUNT;
  const database = w.pick(['0', '1']);
  w.onlyKey = key;
  const watch = commandOf(w, 'watch');
  w.onlyKey = undefined;
  // Redis stores a value whose deadline has passed, and so trips the watch of a key that was absent and still is.
  const meddling = onKey(w, key, 0, 1).filter((command) => !command.includes('1000'));
  const body = onKey(w, key, 0, 4);
  // shoal learns the script of an EVAL even if the watch then trips.
  const loads = body.filter(([name]) => /^eval(_ro)?$/i.test(name)).map(([, source]) => ['script', 'load', source]);
  return [
    sending(w, [...loads, ['select', database], watch, ...w.times(0, 1, () => ['get', key])], connection),
    sending(w, [['select', database], ...(w.odds(0.05) ? [['flushdb']] : meddling)], other),
    sending(w, [...(w.odds(0.1) ? [['unwatch']] : []), ...transaction(w, body)], connection),
  ];
}

function farTime(w: Words): Command[] {
  const [name, unit] = w.pick(Object.entries(UNITS));
  const time = w.pick(FAR_TIMES);
  const setting = w.pick([
    [name, 'far', time],
    ['set', 'far', '2', unit, time],
    ['getex', 'far', unit, time],
  ]);
  return [['set', 'far', '1'], setting, ['ttl', 'far'], ['getdel', 'far']];
}

function signingIn(w: Words): Command[] {
  const attempt = (): Command => commandOf(w, w.pick(['auth', 'hello', 'hello']));
  const attempts = w
    .times(1, 3, () => (w.odds(0.2) ? damaged(w, attempt()) : attempt()))
    // A token is the password of any user.
    .filter((words) => !words[words.indexOf(PASSWORD) - 1]?.startsWith('?'));
  const reset = [
    ...w.times(0, 1, () => ['multi']),
    commandOf(w, 'reset'),
    ['get', 'a'],
    ['nothing'],
    ['get'],
    ['multi'],
  ];
  const probes = [['client', 'getname'], ['hgetall', 'a'], ['hello']];
  return [...(w.odds(0.5) ? reset : []), ...attempts, ...probes, ['auth', PASSWORD]];
}

function walking(w: Words): Step[] {
  const connection = w.integer(0, CONNECTION_COUNT - 1);
  const pairs = w.times(150, 350, () => [`${w.pick(w.keys)}:${w.integer(0, 999)}`, 'v']);
  const options = [...w.options(1, () => ['match', `${w.glob()}*`]), ...w.options(1, () => ['type', 'string'])];
  return [
    sending(w, [['mset', ...pairs.flat()], ['keys', w.glob()], ['dbsize']], connection),
    { connection, kind: 'walk', options: ['count', w.pick(['10', '120']), ...options] },
    sending(w, [['del', ...pairs.map(([key]) => key)]], connection),
  ];
}

function flushingScripts(w: Words): Step[] {
  const [source, sha] = ['return 1', shaOf('return 1')];
  const uses = [
    ['script', 'exists', sha],
    ['evalsha', sha, '0'],
  ];
  const flush = [['script', 'flush', 'x'], commandOf(w, 'script|flush'), ...uses, ['script', 'load', 'return 2']];
  return [
    sending(w, [['eval', source, '0']]),
    sending(w, uses),
    sending(w, w.odds(0.5) ? flush : [['multi'], ...flush, ['exec']]),
    sending(w, [...uses, ['evalsha', shaOf('return 2'), '0']]),
  ];
}

function episode(w: Words): Step[] {
  const roll = w.next();
  if (roll < 0.45)
    return [
      sending(
        w,
        w.times(1, 20, () => anyCommand(w)),
      ),
    ];
  if (roll < 0.6) return [sending(w, onKey(w, w.key(), 2, 20))];
  if (roll < 0.75)
    return [
      sending(
        w,
        transaction(
          w,
          w.times(0, 8, () => anyCommand(w)),
        ),
      ),
    ];
  if (roll < 0.9) return watching(w);
  if (roll < 0.93) return [sending(w, farTime(w))];
  if (roll < 0.97) return [sending(w, signingIn(w))];
  return roll < 0.99 ? [sending(w, [commandOf(w, w.pick(['exec', 'discard']))])] : walking(w);
}

export function stepsOf(seed: number): Step[] {
  const w = new Words(seed);
  const connections = Array.from({ length: CONNECTION_COUNT }, (_, connection) => connection);
  const hello = (connection: number): Command => [
    'hello',
    `${2 + ((seed + connection) % 2)}`,
    'auth',
    'default',
    PASSWORD,
  ];
  return [
    ...connections.map((connection) => sending(w, [hello(connection), ['flushall']], connection)),
    ...w.times(80, 80, () => episode(w)).flat(),
    // A flush takes half a second.
    ...(seed % 8 === 1 ? flushingScripts(w) : []),
    ...connections.map((connection) => sending(w, [commandOf(w, 'quit')], connection)),
  ];
}
