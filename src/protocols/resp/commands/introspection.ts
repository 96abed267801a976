import { CommandError } from '../failures.js';
import { Pairs, type Reply, Status } from '../reply.js';
import type { Words } from '../wire/reader.js';
import { lower } from './arguments.js';
import type { Command, Spec, Specs } from './command.js';

type Commands = ReadonlyMap<string, Command>;

const forAnyCaller = (arity: number, plan: Spec['plan']): Spec => ({ arity, scopes: [], metric: 'other', plan });
const firstWordOf = (name: string): string => name.split('|')[0];
const namesOf = (commands: Commands): string[] => [...new Set([...commands.keys()].map(firstWordOf))];

function flagsOf({ scopes, keys }: Command): Status[] {
  if (scopes === 'none') return [new Status('no_auth')];
  if (scopes.includes('write')) return [new Status('write')];
  return keys || scopes.length > 0 ? [new Status('readonly')] : [];
}

/** Name, arity, flags, first key, last key, step, categories, tips, key specs and subcommands. */
function describe(name: string, commands: Commands): Reply {
  const command = commands.get(name);
  const parts = [...commands.keys()].filter((other) => other.startsWith(`${name}|`));
  if (!command && parts.length === 0) return null;
  const subcommands = parts.map((part) => describe(part, commands));
  return [
    name,
    command?.arity ?? -2,
    command ? flagsOf(command) : [],
    ...(command?.keys ?? [0, 0, 0]),
    [],
    [],
    [],
    subcommands,
  ];
}

function keysIn(words: Words, commands: Commands): Reply {
  const name = lower(words[0]);
  const command = commands.get(name) ?? (words[1] && commands.get(`${name}|${lower(words[1])}`));
  if (!command) throw new CommandError('ERR Invalid command specified');
  if (name.startsWith('eval')) return words.slice(3, 3 + Number(words[2]?.toString()));
  if (!command.keys) throw new CommandError('ERR The command has no key arguments');
  const [first, last, step] = command.keys;
  return words.slice(first, last < 0 ? undefined : last + 1).filter((_, at) => at % step === 0);
}

/** `commands` is filled before any of these runs. */
export function introspectionCommands(commands: Commands): Specs {
  const describeAll = (names: string[]): Reply =>
    (names.length > 0 ? names : namesOf(commands)).map((name) => describe(name, commands));
  return {
    command: forAnyCaller(-1, () => describeAll([])),
    'command|info': forAnyCaller(-2, (words) => describeAll(words.slice(2, 1024).map(lower))),
    'command|count': forAnyCaller(2, () => namesOf(commands).length),
    'command|list': forAnyCaller(2, () => [...new Set([...namesOf(commands), ...commands.keys()])]),
    'command|getkeys': forAnyCaller(-3, (words) => keysIn(words.slice(2), commands)),
    'command|docs': forAnyCaller(-2, () => new Pairs([])),
  };
}
