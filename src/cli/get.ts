import { isUtf8 } from 'node:buffer';
import type { Command } from 'commander';
import { consistencyOption, databaseOption, examples, remoteCommand } from './command.js';
import { EXIT_MISS, Failure } from './failure.js';
import { printJson, write } from './output.js';
import { isMiss, Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

export function getCommand(): Command {
  return remoteCommand('get', 'print the value of a key; exit with 1 if there is none', 'client')
    .argument('<key>')
    .addOption(databaseOption())
    .addOption(consistencyOption())
    .addHelpText('after', examples('shoal get user:42', 'shoal get logo > logo.png', 'shoal get --json user:42'))
    .action(get);
}

async function get(key: string, options: RemoteOptions & { db?: string; consistency?: string }): Promise<void> {
  const remote = new Remote('client', options);
  const accept = options.json ? 'application/json' : 'application/octet-stream';
  const answer = await remote.send('/v1/cache', {
    key,
    accept,
    query: { db: options.db, consistency: options.consistency },
  });
  if (isMiss(answer)) throw new Failure(`key not found: ${key}`, EXIT_MISS);
  if (answer.status !== 200 || !answer.type.startsWith(accept)) throw remote.refusal(answer);
  if (options.json) return printJson(remote.bodyOf<{ value: string }>(answer, 'value'));
  return write(process.stdout.isTTY ? forTerminal(answer.body) : answer.body);
}

function forTerminal(value: Buffer): string {
  const text = value.toString();
  if (!isUtf8(value) || /[^\P{Cc}\t\r\n]/u.test(text)) {
    throw new Failure(`the value is ${value.length} bytes that are not text; redirect it, or use --json`);
  }
  return text.endsWith('\n') ? text : `${text}\n`;
}
