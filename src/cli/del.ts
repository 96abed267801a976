import type { Command } from 'commander';
import { consistencyOption, databaseOption, examples, remoteCommand } from './command.js';
import { Failure } from './failure.js';
import { printJson, printLines } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

export function delCommand(): Command {
  return remoteCommand('del', 'delete keys; one that is already absent counts as deleted', 'client')
    .argument('<keys...>')
    .addOption(databaseOption())
    .addOption(consistencyOption())
    .addHelpText('after', examples('shoal del user:42', 'shoal keys -0 session: | xargs -0r shoal del --'))
    .action(del);
}

async function del(keys: string[], options: RemoteOptions & { db?: string; consistency?: string }): Promise<void> {
  const remote = new Remote('client', options);
  const call = { method: 'DELETE', query: { db: options.db, consistency: options.consistency } };
  const results: object[] = [];
  try {
    for (const key of keys) {
      results.push(await remote.json<{ deleted: true }>('/v1/cache', 'deleted', { ...call, key }));
    }
  } catch (error) {
    if (!(error instanceof Failure) || results.length === 0) throw error;
    throw new Failure(`deleted ${results.length} of ${keys.length} keys, then: ${error.message}`);
  }
  // Only now, so that a closed pipe cannot end the command with keys left.
  if (!options.json) return printLines(keys.map((key) => `deleted ${key}`));
  for (const result of results) await printJson(result);
}
