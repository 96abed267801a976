import type { Command } from 'commander';
import { examples, remoteCommand } from './command.js';
import { printJson, printLines } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

export function ownersCommand(): Command {
  return remoteCommand('owners', 'name the nodes that own a key, primary first', 'client')
    .argument('<key>', 'it need not exist')
    .addHelpText('after', examples('shoal owners user:42'))
    .action(async (key: string, options: RemoteOptions) => {
      const remote = new Remote('client', options);
      const answer = await remote.json<{ owners: string[] }>('/v1/owners', 'owners', { key });
      await (options.json ? printJson(answer) : printLines(answer.owners));
    });
}
