import { createReadStream } from 'node:fs';
import type { Command } from 'commander';
import { VALUE_BYTES_MAX } from '../settings/groups/memory.js';
import { consistencyOption, databaseOption, examples, remoteCommand } from './command.js';
import { Failure } from './failure.js';
import { readAll, readStandardInput } from './input.js';
import { printJson, printLines, warn } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

interface PutOptions extends RemoteOptions {
  file?: string;
  ttl?: string;
  hash?: boolean;
  db?: string;
  consistency?: string;
}

export function putCommand(): Command {
  return remoteCommand('put', 'store a value under a key', 'client')
    .argument('<key>')
    .argument('[value]', 'text; without it, or as -, standard input is stored')
    .option('--file <path>', 'store this file')
    .option('--ttl <duration>', 'how long it lives, such as 30s or 2h30m (default: until it is evicted)')
    .option('--hash', 'store a JSON object of strings as a Redis hash')
    .addOption(databaseOption())
    .addOption(consistencyOption())
    .addHelpText('after', examples('shoal put user:42 Ada --ttl 10m', 'gzip < report.csv | shoal put report'))
    .action(put);
}

async function put(key: string, text: string | undefined, options: PutOptions): Promise<void> {
  const remote = new Remote('client', options);
  const stored = await remote.json<{ stored: true; bytes: number }>('/v1/cache', 'stored', {
    key,
    method: 'PUT',
    query: { ttl: options.ttl, db: options.db, consistency: options.consistency },
    headers: options.hash ? { 'x-cache-type': 'hash' } : {},
    hasHash: options.hash,
    body: await readValue(text, options.file),
  });
  await (options.json ? printJson(stored) : printLines([`stored ${key} (${stored.bytes} B)`]));
}

async function readValue(text: string | undefined, file: string | undefined): Promise<Buffer> {
  if (file !== undefined) {
    if (text !== undefined) throw new Failure('give a value or --file, not both');
    return readAll(createReadStream(file), file, VALUE_BYTES_MAX);
  }
  if (text !== undefined && text !== '-') return Buffer.from(text);
  if (process.stdin.isTTY) warn('type the value, then Ctrl-D');
  return readStandardInput(VALUE_BYTES_MAX);
}
