import { type Command, Option } from 'commander';
import type { CountPart } from '../protocols/rest/count.js';
import { consistencyOption, databaseOption, examples, remoteCommand } from './command.js';
import { Failure, PassingFailure } from './failure.js';
import { askYes } from './input.js';
import { CLEAR_LINE, counted, formatCount, printJson, printLines, tell, warn } from './output.js';
import { OUTDATED, parseObject, Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

const EXAMPLES_MAX = 5;

interface PurgeOptions extends RemoteOptions {
  prefix?: string;
  tag?: string;
  yes?: boolean;
  db?: string;
  consistency?: string;
}

type Target = { prefix: string } | { tag: string };

interface Matches {
  count: number;
  examples: string[];
  /** Why the count is not whole. */
  fault?: string;
}

export function purgeCommand(): Command {
  return remoteCommand('purge', 'count the keys with a prefix or a tag, ask, and delete them all', 'client')
    .addOption(new Option('--prefix <text>', 'keys that begin with this plain text').conflicts('tag'))
    .option('--tag <tag>', 'keys that have this tag')
    .option('-y, --yes', 'do not ask')
    .addOption(databaseOption())
    .addOption(consistencyOption().choices(['quorum', 'all']))
    .addHelpText('after', examples('shoal purge --prefix page:', 'shoal purge --tag user:42 --yes --json'))
    .action(purge);
}

async function purge(options: PurgeOptions): Promise<void> {
  const { prefix, tag, db, consistency } = options;
  const target = prefix ? { prefix } : tag ? { tag } : undefined;
  if (!target) throw new Failure('give --prefix or --tag, with text that is not empty');
  const remote = new Remote('client', options);
  const matches = await countMatches(remote, target, db);
  const { count, fault } = matches;
  const what = `with the ${prefix ? 'prefix' : 'tag'} ${JSON.stringify(prefix || tag)}${db ? ` in database ${db}` : ''}`;
  const keys = describe(matches);
  const report = (purged: boolean, line: string): Promise<void> =>
    options.json
      ? printJson({ purged, ...target, db: Number(db ?? 0), matched: count, exact: fault === undefined })
      : printLines([line]);

  if (fault) warn(`the keys could not all be counted: ${fault}`);
  else if (count === 0 && /[*?[]/.test(prefix ?? '')) warn('a prefix is plain text, and no glob');
  if (!options.yes) {
    if (count === 0 && !fault) return report(false, `no keys ${what}; nothing was purged`);
    const lines = [`found ${keys} ${what}`, ...matches.examples.map((key) => `  ${key}`)];
    if (count > matches.examples.length) lines.push('  …');
    for (const line of lines) tell(line);
    if (!process.stdin.isTTY || !(await askYes('Purge them? This cannot be undone.'))) {
      if (options.json) await report(false, '');
      throw new Failure(`nothing was purged${process.stdin.isTTY ? '' : '; add --yes to purge without being asked'}`);
    }
  }

  const query = { db, consistency, audit: 'true' };
  await remote
    .json<{ purged: true }>('/v1/purge', 'purged', { method: 'POST', query, body: Buffer.from(JSON.stringify(target)) })
    .catch((error: unknown) => {
      throw error instanceof PassingFailure ? new Failure(`${error.message}. The purge may still happen`) : error;
    });
  await report(true, `purged ${keys} ${what}`);
}

function describe({ count, fault }: Matches): string {
  if (fault && count === 0) return 'an unknown number of keys';
  return `${fault ? 'at least ' : ''}${counted(count, 'key')}`;
}

/** A count needs the read scope and an upgraded node. A purge needs neither, so their lack only sets `fault`. */
async function countMatches(remote: Remote, target: Target, db: string | undefined): Promise<Matches> {
  const matches: Matches = { count: 0, examples: [] };
  const show = (text: string): unknown => process.stderr.isTTY && process.stderr.write(CLEAR_LINE + text);
  try {
    for (let cursor = '0'; cursor !== ''; ) {
      const answer = await remote.send('/v1/count', { query: { ...target, db, cursor } });
      if (answer.status === 403 || answer.status === 503) return { ...matches, fault: remote.refusal(answer).message };
      if (answer.status === 404 && parseObject(answer.body).code === 'NOT_FOUND') {
        const isNode = (await remote.send('/healthz')).status === 200;
        if (isNode) return { ...matches, fault: `${remote.target.url.origin} is ${OUTDATED}` };
      }
      const part = remote.bodyOf<CountPart>(answer, 'count');
      matches.count += part.count;
      matches.examples = [...matches.examples, ...part.examples].slice(0, EXAMPLES_MAX);
      cursor = part.next_cursor;
      show(`counting: ${formatCount(matches.count)} so far, ${Math.floor(part.progress * 100)}%`);
    }
    return matches;
  } finally {
    show('');
  }
}
