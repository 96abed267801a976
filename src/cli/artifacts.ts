import { Command, InvalidArgumentError, Option } from 'commander';
import { KINDS } from '../management/console/kinds.js';
import type { ArtifactList, ArtifactRow } from '../management/console/types.js';
import { formatSize } from '../settings/size.js';
import { examples, remoteCommand } from './command.js';
import { EXIT_ERROR, EXIT_MISS, Failure } from './failure.js';
import { printJson, printLines, table, warn, warnOfSilentNodes } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

const PATH = '/console/api/artifacts';
/** The most that a node gives. */
const PAGE_ARTIFACTS = 1000;
const HEADINGS = ['TOOL', 'TEAM', 'SIZE', 'STORED', 'TIER', 'KEY'];
const NAMED_PLACES_MAX = 5;

interface Filters extends RemoteOptions {
  tool?: string;
  team?: string;
}

type Name = Pick<ArtifactRow, 'kind' | 'team' | 'key'>;

function named(text: string): string {
  // An unset variable must not widen a delete to every team.
  if (text.trim() === '') throw new InvalidArgumentError('it is empty');
  return text;
}

function filtered(name: string, description: string): Command {
  return remoteCommand(name, description, 'management')
    .addOption(new Option('--tool <kind>', 'only this kind of artifact').choices([...KINDS.keys()]))
    .option('--team <name>', "only this team's", named);
}

export function artifactsCommand(): Command {
  const list = filtered('list', 'list the artifacts on the nodes, by tool, team and key')
    .alias('ls')
    .argument('[prefix]', 'the start of a hash or key')
    .addHelpText('after', examples('shoal artifacts list --tool turbo --team web', 'shoal artifacts list 3f9a --json'))
    .action(listArtifacts);
  const remove = filtered('delete', 'delete artifacts from every tier')
    .aliases(['del', 'rm'])
    .argument('<keys...>', 'whole hashes or keys')
    .addHelpText('after', examples('shoal artifacts delete 3f9a6c1d2e4b5a70 --team web'))
    .action(deleteArtifacts);
  return new Command('artifacts')
    .description('list or delete build artifacts')
    .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : EXIT_ERROR))
    .addCommand(list, { isDefault: true })
    .addCommand(remove)
    .addHelpText('after', examples('shoal artifacts list --team web', 'shoal artifacts delete 3f9a6c1d2e4b5a70'));
}

async function* pagesOf(remote: Remote, { tool, team }: Filters, prefix?: string): AsyncGenerator<ArtifactRow[]> {
  const silentNodes = new Set<string>();
  let after: string | undefined;
  do {
    const query = { kind: tool, team, prefix, after, limit: String(PAGE_ARTIFACTS) };
    const page: ArtifactList = await remote.json<ArtifactList>(PATH, 'artifacts', { query });
    warnOfSilentNodes(page.partialNodes, silentNodes);
    yield page.artifacts;
    after = page.next;
  } while (after !== undefined);
}

async function listArtifacts(prefix: string | undefined, options: Filters): Promise<void> {
  let listed = 0;
  for await (const artifacts of pagesOf(new Remote('management', options), options, prefix)) {
    const rows = artifacts.map(({ kind: tool, ageMs, ...rest }) => {
      return { tool, ...rest, storedAt: new Date(Date.now() - ageMs).toISOString() };
    });
    if (options.json) await printLines(rows.map((row) => JSON.stringify(row)));
    else if (rows.length > 0) {
      const cells = rows.map(({ tool, team, size, storedAt, tier, key }) => {
        return [tool, team, formatSize(size), storedAt.replace(/\.\d+/, ''), tier, key];
      });
      await printLines(table([HEADINGS, ...cells]).slice(listed === 0 ? 0 : 1));
    }
    listed += rows.length;
  }
  if (listed === 0 && !options.json) warn('no artifact matches');
}

/** Undefined if no node holds it. */
async function locate(remote: Remote, options: Filters, key: string): Promise<Name | undefined> {
  const { tool, team } = options;
  // With the whole name no listing is needed, so an artifact that only the bucket holds can be deleted too.
  if (tool !== undefined && team !== undefined) return { kind: tool, team, key };
  const found: Name[] = [];
  for await (const rows of pagesOf(remote, options, key)) found.push(...rows.filter((row) => row.key === key));
  if (found.length <= 1) return found[0];
  const places = found.slice(0, NAMED_PLACES_MAX).map((name) => `--tool ${name.kind} --team ${name.team}`);
  throw new Failure(`${found.length} artifacts have the key ${key}; nothing was deleted. Add ${places.join(', or ')}`);
}

async function deleteArtifacts(keys: string[], options: Filters): Promise<void> {
  if (keys.some((key) => key.trim() === '')) throw new Failure('a key is empty; nothing was deleted');
  const remote = new Remote('management', options);
  const names = new Map<string, Name | undefined>();
  for (const key of new Set(keys)) names.set(key, await locate(remote, options, key));

  const deleted: Name[] = [];
  try {
    for (const name of names.values()) {
      if (name === undefined) continue;
      const { kind, team, key } = name;
      const call = { method: 'DELETE', query: { kind, team, key } };
      const { found } = await remote.json<{ deleted: true; found?: boolean }>(PATH, 'deleted', call);
      if (found !== false) deleted.push({ kind, team, key });
    }
  } catch (error) {
    if (!(error instanceof Failure) || deleted.length === 0) throw error;
    throw new Failure(`deleted ${deleted.length} of ${names.size} artifacts, then: ${error.message}`);
  }
  // Only now, so that a closed pipe cannot end the command with artifacts left.
  for (const { kind: tool, team, key } of deleted) {
    await (options.json
      ? printJson({ tool, team, key, deleted: true })
      : printLines([`deleted ${key} (${tool}, ${team})`]));
  }
  const missing = [...names.keys()].filter((key) => !deleted.some((name) => name.key === key));
  if (missing.length === 0) return;
  const advice = options.tool && options.team ? '' : '; for one that only the bucket holds, give --tool and --team';
  throw new Failure(`no artifact has the key ${missing.join(', ')}${advice}`, EXIT_MISS);
}
