import { CommandError, SYNTAX } from '../failures.js';
import { compileGlob } from '../glob.js';
import { Pairs, type Reply, Status } from '../reply.js';
import type { Words } from '../wire/reader.js';
import { lower } from './arguments.js';
import { type Command, forAnyCaller, hasArity, PARENTS, type Specs } from './command.js';

type Commands = ReadonlyMap<string, Command>;

const NAMES_MAX = 1024;
const TOO_MANY_NAMES = new CommandError(`ERR ask about at most ${NAMES_MAX} commands at a time`);

const firstWordOf = (name: string): string => name.split('|')[0];
const namesOf = (commands: Commands): string[] => [...new Set([...commands.keys()].map(firstWordOf))];
const partsOf = (name: string, commands: Commands): string[] =>
  PARENTS.includes(name) ? [...commands.keys()].filter((other) => other.startsWith(`${name}|`)) : [];

function flagsOf({ scopes, keys }: Command): Status[] {
  if (scopes === 'none') return [new Status('no_auth')];
  if (scopes.includes('write')) return [new Status('write')];
  return keys || scopes.length > 0 ? [new Status('readonly')] : [];
}

/** Name, arity, flags, first key, last key, step, categories, tips, key specs and subcommands. */
function describe(name: string, commands: Commands): Reply {
  const command = commands.get(name);
  const subcommands = partsOf(name, commands).map((part) => describe(part, commands));
  if (!command && subcommands.length === 0) return null;
  const flags = command ? flagsOf(command) : [];
  return [name, command?.arity ?? -2, flags, ...(command?.keys ?? [0, 0, 0]), [], [], [], subcommands];
}

function keysIn(words: Words, commands: Commands): Reply {
  const name = lower(words[0]);
  const command = commands.get(PARENTS.includes(name) ? `${name}|${lower(words[1])}` : name);
  if (!command) throw new CommandError('ERR Invalid command specified');
  if (!command.keys && command.metric !== 'script') throw new CommandError('ERR The command has no key arguments');
  if (!hasArity(command, words)) throw new CommandError('ERR Invalid number of arguments specified for command');
  if (!command.keys) {
    const count = Number.parseInt(lower(words[2]), 10);
    return count > 0 && count <= words.length - 3 ? words.slice(3, 3 + count) : [];
  }
  const [first, last, step] = command.keys;
  return words.slice(first, last < 0 ? undefined : last + 1).filter((_, at) => at % step === 0);
}

function list(words: Words, commands: Commands): Reply {
  const names = [...new Set([...namesOf(commands), ...commands.keys()])];
  if (words.length === 2) return names;
  const [option, filter, pattern] = words.slice(2, 5).map(lower);
  if (words.length !== 5 || option !== 'filterby' || filter !== 'pattern') throw SYNTAX;
  const matches = compileGlob(Buffer.from(pattern, 'latin1'));
  return names.filter((name) => matches(Buffer.from(name)));
}

function help(parent: string, commands: Commands): Reply {
  const parts = partsOf(parent, commands).map((name) => name.split('|')[1].toUpperCase());
  return [`${parent.toUpperCase()} has these subcommands here:`, ...parts.sort()].map((line) => new Status(line));
}

/** `commands` is filled before any of these runs. */
export function introspectionCommands(commands: Commands): Specs {
  function describeAll(words: Words): Reply {
    if (words.length > NAMES_MAX) throw TOO_MANY_NAMES;
    return (words.length > 0 ? words.map(lower) : namesOf(commands)).map((name) => describe(name, commands));
  }
  return {
    command: forAnyCaller(-1, () => describeAll([])),
    'command|info': forAnyCaller(-2, (words) => describeAll(words.slice(2))),
    'command|count': forAnyCaller(2, () => namesOf(commands).length),
    'command|list': forAnyCaller(-2, (words) => list(words, commands)),
    'command|getkeys': forAnyCaller(-4, (words) => keysIn(words.slice(2), commands)),
    'command|docs': forAnyCaller(-2, () => new Pairs([])),
    ...Object.fromEntries(PARENTS.map((parent) => [`${parent}|help`, forAnyCaller(2, () => help(parent, commands))])),
  };
}
