import { type Command, Option } from 'commander';
import { compilePattern, isGlob, PatternError } from '../kv/listing/glob.js';
import { consistencyOption, databaseOption, examples, remoteCommand } from './command.js';
import { Failure } from './failure.js';
import { printable, warn, warnOfSilentNodes, write } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

/** The most that a node gives. */
const PAGE_KEYS = { first: 500, later: 10_000 };

interface Filter {
  q?: string | undefined;
  prefix?: string | undefined;
  tag?: string | undefined;
}

interface KeysOptions extends RemoteOptions, Omit<Filter, 'q'> {
  null?: boolean;
  db?: string;
  consistency?: string;
}

interface Page extends Omit<Filter, 'q'> {
  keys: string[];
  next_cursor: string;
  truncated: boolean;
  partial_nodes?: string[];
}

class OutdatedFailure extends Failure {}

export function keysCommand(): Command {
  return remoteCommand('keys', 'list all keys that match, in order, one per line', 'client')
    .argument('[pattern]', 'a prefix, or a glob for the whole key if it holds *, ? or [')
    .option('--prefix <text>', 'only keys that begin with this plain text')
    .option('--tag <tag>', 'only keys that have this tag')
    .addOption(new Option('-0, --null', 'end each key with NUL, for xargs -0').conflicts('json'))
    .addOption(databaseOption())
    .addOption(consistencyOption())
    .addHelpText('after', examples('shoal keys user:', "shoal keys 'user:*:avatar' | wc -l", 'shoal keys --tag news'))
    .action(listKeys);
}

async function listKeys(pattern: string | undefined, options: KeysOptions): Promise<void> {
  const { prefix, tag } = options;
  // An unset variable in a script must not list, and so perhaps delete, every key.
  if (prefix === '' || tag === '') throw new Failure('--prefix and --tag take text that is not empty');
  const remote = new Remote('client', options);
  const silentNodes = new Set<string>();
  let listed = 0;
  async function print(filter: Filter): Promise<void> {
    for await (const { keys, partial_nodes = [] } of pagesOf(remote, filter, options)) {
      warnOfSilentNodes(partial_nodes, silentNodes);
      await write(keys.map((key) => format(key, listed++ === 0, options)).join(''));
    }
  }

  // A key may itself hold * or [, so a glob that is malformed or matches nothing is tried again as a prefix.
  const mayBeText = pattern !== undefined && prefix === undefined && isGlob(pattern);
  const fault = mayBeText ? faultOfGlob(pattern) : undefined;
  if (!fault) await print({ q: pattern, prefix, tag });
  if (mayBeText && listed === 0) {
    await print({ prefix: pattern, tag }).catch((error: unknown) => {
      if (fault || listed > 0 || !(error instanceof OutdatedFailure)) throw error;
    });
    if (fault && listed === 0) throw new Failure(`${fault}, and no key begins with that text`);
  }
  if (listed === 0 && [pattern, prefix, tag].some((text) => text !== text?.trim())) {
    warn('no key matches; the text has a space at one end, which counts');
  }
  if (options.json) await write(`${listed === 0 ? '{"keys":[' : ''}],"partial_nodes":${quoted([...silentNodes])}}\n`);
}

function faultOfGlob(pattern: string): string | undefined {
  try {
    compilePattern(pattern);
    return undefined;
  } catch (error) {
    if (error instanceof PatternError) return error.message;
    throw error;
  }
}

/** Each page begins after the last key of the one before, so writes meanwhile neither repeat a key nor hide one. */
async function* pagesOf(remote: Remote, filter: Filter, { db, consistency }: KeysOptions): AsyncGenerator<Page> {
  for (let after: string | undefined; ; ) {
    const limit = String(after === undefined ? PAGE_KEYS.first : PAGE_KEYS.later);
    const query = { ...filter, after, limit, max: limit, db, consistency };
    const page: Page = await remote.json<Page>('/v1/cache/keys', 'keys', { query });
    if ((filter.prefix && page.prefix === undefined) || (filter.tag && page.tag === undefined)) {
      throw new OutdatedFailure('this node is still on the first release, which cannot list by --prefix or --tag');
    }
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
