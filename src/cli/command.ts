import { Command, InvalidArgumentError, Option } from 'commander';
import { DATABASE_COUNT } from '../base/ids.js';
import { duration } from '../settings/parsers.js';
import { EXIT_ERROR } from './failure.js';
import { exitWhenOutputFails } from './output.js';
import { LISTENERS, type ListenerKind } from './target.js';

const CREDENTIALS_HELP = `
Credentials come from SHOAL_TOKEN, or from SHOAL_USER and SHOAL_PASSWORD.`;

export function examples(...lines: string[]): string {
  return `\n${lines.length > 1 ? 'Examples' : 'Example'}:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

/** Makes a parser of settings fit for an option. */
export function parsedBy<Value>(parse: (text: string) => Value): (text: string) => Value {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError((error as Error).message);
    }
  };
}

/** A command that does one thing and ends. Its exit code tells a mistake in its arguments from a miss. */
export function shortCommand(name: string, description: string): Command {
  return new Command(name)
    .description(description)
    .option('--json', 'print JSON')
    .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : EXIT_ERROR))
    .hook('preAction', exitWhenOutputFails);
}

/** A command that talks to one listener of a node. Its options are `RemoteOptions`. */
export function remoteCommand(name: string, description: string, kind: ListenerKind): Command {
  const { flag, variable, defaultUrl } = LISTENERS[kind];
  const options = [
    new Option(`${flag} <url>`, `the node's ${kind} listener (${variable}; default: ${defaultUrl})`),
    new Option('--ca <file>', 'PEM authorities to trust (SHOAL_CA)'),
    new Option('--cert <file>', 'a PEM client certificate (SHOAL_CLIENT_CERT)'),
    new Option('--key <file>', 'its private key, if in another file (SHOAL_CLIENT_KEY)'),
    new Option('--timeout <duration>', 'how long the node may stay silent')
      .argParser(parsedBy(duration('1ms', '24h')))
      .default(30_000, '30s'),
  ];
  const command = shortCommand(name, description).addHelpText('after', CREDENTIALS_HELP);
  for (const option of options) command.addOption(option.helpGroup('Connection:'));
  return command;
}

/** Its value is the number in decimal text, as a query takes it. */
export function databaseOption(description = "one of Redis's 16 databases (default: 0)"): Option {
  return new Option('--db <number>', description).argParser((text) => {
    if (/^\d+$/.test(text) && Number(text) < DATABASE_COUNT) return String(Number(text));
    throw new InvalidArgumentError(`expected a whole number from 0 to ${DATABASE_COUNT - 1}`);
  });
}

export function consistencyOption(): Option {
  return new Option('--consistency <level>', 'owners that must answer (default: quorum)').choices([
    'one',
    'quorum',
    'all',
  ]);
}
