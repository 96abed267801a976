import type { Command } from 'commander';
import { consistencyOption, databaseOption, examples, remoteCommand } from './command.js';
import { Failure } from './failure.js';
import { counted, tell, write } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';
import { type ExportQuery, exportEntries } from './transfer/exporter.js';
import { formatEntry } from './transfer/format.js';
import { Progress } from './transfer/progress.js';
import { Retrier } from './transfer/retrier.js';
import { writeWholeFile } from './transfer/whole-file.js';

interface ExportOptions extends RemoteOptions, ExportQuery {
  output?: string;
  quiet?: boolean;
}

export function exportCommand(): Command {
  return remoteCommand('export', "print the tenant's entries as JSON Lines, with tags and deadlines", 'client')
    .option('--prefix <text>', 'only keys that start with this; never a pattern')
    .addOption(databaseOption('only this database (default: all 16)'))
    .option('-o, --output <file>', 'write this file, which appears only when it is whole')
    .option('-q, --quiet', 'show only warnings and errors')
    .addOption(consistencyOption())
    .addHelpText(
      'after',
      examples('shoal export -o cache.jsonl', 'shoal export --prefix session: | gzip > sessions.gz'),
    )
    .action(runExport);
}

async function runExport(options: ExportOptions): Promise<void> {
  const { output = '-', quiet = false } = options;
  if (output === '') throw new Failure('--output needs the name of a file');
  const remote = new Remote('client', options);
  let count = 0;
  let share = 0;
  const entries = (): string => counted(count, 'entry', 'entries');
  const rewrites = process.stderr.isTTY && !(output === '-' && process.stdout.isTTY);
  const progress = new Progress(() => `exporting: ${Math.floor(100 * share)}%, ${entries()}`, quiet, rewrites);
  async function fill(append: (text: string) => Promise<void>): Promise<void> {
    for await (const batch of exportEntries(new Retrier(remote, progress.warn), options)) {
      if (batch.entries.length > 0) await append(batch.entries.map(formatEntry).join(''));
      count += batch.entries.length;
      share = batch.progress;
    }
  }
  try {
    await (output === '-' ? fill(write) : writeWholeFile(output, fill));
  } catch (error) {
    if (!(error instanceof Failure) || count === 0) throw error;
    throw new Failure(`the export is incomplete, after ${entries()}: ${error.message}`);
  } finally {
    progress.stop();
  }
  if (!quiet) tell(`exported ${entries()}`);
}
