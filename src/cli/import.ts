import { createReadStream } from 'node:fs';
import type { Command } from 'commander';
import { consistencyOption, examples, remoteCommand } from './command.js';
import { EXIT_ERROR, Failure } from './failure.js';
import { standardInput } from './input.js';
import { printJson, printLines, warn } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';
import { Importer, type Source } from './transfer/importer.js';
import { readJsonLines } from './transfer/json-lines.js';
import { counted, Progress } from './transfer/progress.js';
import { Retrier } from './transfer/retrier.js';

/** The wrong file would otherwise fill the screen. */
const REFUSALS_NAMED_MAX = 100;

interface ImportOptions extends RemoteOptions {
  consistency?: string;
  quiet?: boolean;
}

export function importCommand(): Command {
  return remoteCommand('import', 'store the entries of a JSON Lines file, as export writes it', 'client')
    .argument('[file]', 'plain or gzip; - is standard input', '-')
    .option('-q, --quiet', 'show no progress')
    .addOption(consistencyOption())
    .addHelpText(
      'after',
      examples('shoal import cache.jsonl', 'shoal export | shoal import --url http://new.internal:8080'),
    )
    .action(runImport);
}

async function runImport(file: string, options: ImportOptions): Promise<void> {
  const remote = new Remote('client', options);
  const progress = new Progress(() => `importing: ${describe(importer.counts)}`, options.quiet ?? false);
  const importer: Importer = new Importer(new Retrier(remote, progress.warn), {
    consistency: options.consistency,
    onRefused(place, reason) {
      const { refused } = importer.counts;
      if (refused <= REFUSALS_NAMED_MAX) progress.warn(`${place}: ${reason}`);
      else if (refused === REFUSALS_NAMED_MAX + 1) progress.warn('further refused records are only counted');
    },
  });
  let failure: Failure | undefined;
  try {
    await importer.run(sourceOf(file, progress.warn));
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    failure = error;
  } finally {
    progress.stop();
    // A read that is still waiting would keep the command alive for as long as the writer is silent.
    if (file === '-') process.stdin.destroy();
  }
  const { counts, stoppedAt } = importer;
  // Set first, since a closed pipe ends the command at its next write.
  if (failure || counts.refused > 0) process.exitCode = EXIT_ERROR;
  if (failure) warn(`${stoppedAt ? `the import stopped at ${stoppedAt}: ` : ''}${failure.message}`);
  if (options.json) await printJson({ ...counts, complete: !failure });
  else await printLines([`${describe(counts)}${failure ? '; incomplete' : ''}`]);
}

function sourceOf(file: string, onWarning: (message: string) => void): Source {
  if (file !== '-') return readJsonLines(createReadStream(file), file, onWarning);
  if (process.stdin.isTTY) onWarning('type one record on each line, then Ctrl-D');
  return readJsonLines(standardInput(), 'standard input', onWarning);
}

function describe({ stored, expired, refused }: Importer['counts']): string {
  return `stored ${counted(stored)}, skipped ${counted(expired)} as expired, refused ${counted(refused)}`;
}
