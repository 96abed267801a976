import { type Command, Option } from 'commander';
import { consistencyOption, databaseOption, examples, remoteCommand } from './command.js';
import { Failure } from './failure.js';
import { printable, warn, write } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

/** The most that a node gives. */
const PAGE_KEYS = { first: 500, later: 10_000 };

interface KeysOptions extends RemoteOptions {
  null?: boolean;
  db?: string;
  consistency?: string;
}

interface Page {
  keys: string[];
  next_cursor: string;
  truncated: boolean;
  partial_nodes?: string[];
}

export function keysCommand(): Command {
  return remoteCommand('keys', 'list all keys that match, in order, one per line', 'client')
    .argument('[pattern]', 'a prefix, or a glob for the whole key if it holds *, ? or [')
    .addOption(new Option('-0, --null', 'end each key with NUL, for xargs -0').conflicts('json'))
    .addOption(databaseOption())
    .addOption(consistencyOption())
    .addHelpText('after', examples('shoal keys user:', "shoal keys 'user:*:avatar' | wc -l"))
    .action(listKeys);
}

async function listKeys(pattern: string | undefined, options: KeysOptions): Promise<void> {
  const silentNodes = new Set<string>();
  let listed = 0;
  for await (const { keys, partial_nodes = [] } of pagesOf(new Remote('client', options), pattern, options)) {
    const newlySilent = partial_nodes.filter((id) => !silentNodes.has(id));
    if (newlySilent.length > 0) warn(`the list may be partial: no answer from ${newlySilent.join(', ')}`);
    for (const id of newlySilent) silentNodes.add(id);
    await write(keys.map((key) => format(key, listed++ === 0, options)).join(''));
  }
  if (options.json) await write(`${listed === 0 ? '{"keys":[' : ''}],"partial_nodes":${quoted([...silentNodes])}}\n`);
}

/** Each page begins after the last key of the one before, so writes meanwhile neither repeat a key nor hide one. */
async function* pagesOf(remote: Remote, q: string | undefined, { db, consistency }: KeysOptions): AsyncGenerator<Page> {
  for (let after: string | undefined; ; ) {
    const limit = String(after === undefined ? PAGE_KEYS.first : PAGE_KEYS.later);
    const query = { q, after, limit, max: limit, db, consistency };
    const page: Page = await remote.json<Page>('/v1/cache/keys', 'keys', { query });
    if (after !== undefined && page.keys.includes(after)) {
      throw new Failure('the list is cut short: this server cannot continue a listing after a key');
    }
    yield page;
    after = page.keys.at(-1);
    if (after === undefined || (!page.truncated && page.next_cursor === '')) return;
  }
}

function quoted(value: unknown): string {
  return printable(JSON.stringify(value));
}

/** A key that would pass for two, or steer the terminal, is given as a JSON string. */
function format(key: string, isFirst: boolean, options: KeysOptions): string {
  if (options.json) return `${isFirst ? '{"keys":[' : ','}${quoted(key)}`;
  if (options.null) return `${key.includes('\0') ? quoted(key) : key}\0`;
  return `${printable(key) === key ? key : quoted(key)}\n`;
}
