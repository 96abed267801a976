import { constants } from 'node:os';
import { Command } from 'commander';
import { type Configuration, readSettings } from '../settings/read.js';
import { examples } from './command.js';
import { fitHeapTo } from './heap.js';
import { addSettingFlags } from './options.js';

export function serveCommand(): Command {
  const command = new Command('serve')
    .description('run one node')
    .addHelpText('after', examples('shoal serve --max-memory 2GiB --seeds cache-1:7946,cache-2:7946,cache-3:7946'));
  const flags = addSettingFlags(command);
  return command.action(() => serve(readSettings(flags, process.env)));
}

/** Resolves at the first signal to stop. The second ends the process at once. */
function stopSignal(): Promise<NodeJS.Signals> {
  let signalled = false;
  return new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT'] as const) {
      process.on(signal, () => {
        if (signalled) process.exit(128 + constants.signals[signal]);
        signalled = true;
        resolve(signal);
      });
    }
  });
}

async function serve(configuration: Configuration): Promise<void> {
  const { settings, ignored, cautions } = configuration;
  const stopping = stopSignal();
  // SIGHUP asks for a reload. Without a listener it would end a node that has no file to watch, or is still starting.
  process.on('SIGHUP', () => {});
  fitHeapTo(settings.memoryBytesMax);
  // Loaded only now, so that the other commands start without the server's packages.
  const [{ createLog }, { startNode }] = await Promise.all([import('./log.js'), import('../node/node.js')]);
  const log = createLog(settings);
  // After a broken invariant, a restart loses one copy; carrying on could serve a wrong one.
  process.on('uncaughtException', (error) => {
    log.fatal({ err: error }, 'stopping after an unexpected error');
    process.exit(1);
  });
  if (ignored.length > 0) log.warn({ variables: ignored }, 'ignoring variables that shoal has no use for');
  for (const caution of cautions) log.warn({}, caution);

  const node = await startNode(configuration, log);
  log.info({ signal: await stopping }, 'stopping; a second signal exits at once');
  await node.stop();
  log.info({}, 'stopped');
  process.exit(0);
}
