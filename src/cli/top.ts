import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, Option } from 'commander';
import type { InsightsReport } from '../kv/insights/types.js';
import { duration } from '../settings/parsers.js';
import { databaseOption, examples, parsedBy, remoteCommand } from './command.js';
import { Failure } from './failure.js';
import { printable, printJson, printLines, write } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';
import { screenOf } from './top-screen.js';

const TERMINAL = {
  /** The alternate screen, no cursor, and no wrapping of a line whose characters are wider than counted. */
  enter: '\x1b[?1049h\x1b[?25l\x1b[?7l',
  leave: '\x1b[?7h\x1b[?25h\x1b[?1049l',
  home: '\x1b[H',
  clearLine: '\x1b[2K',
  clearBelow: '\x1b[J',
};
const QUIT_KEYS = ['q', '\x03', '\x04'];

interface TopOptions extends RemoteOptions {
  prefix?: string;
  db?: string;
  once?: boolean;
  interval: number;
}

export function topCommand(): Command {
  return remoteCommand('top', 'show hot keys, large keys, prefixes, and what more memory would buy', 'client')
    .option('--prefix <text>', 'only the keys that start with this, with their prefixes one level down')
    .addOption(databaseOption("one of Redis's 16 databases (default: all)"))
    .option('--once', 'print once, as it does with --json or into a pipe')
    .addOption(
      new Option('--interval <duration>', 'time between updates')
        .argParser(parsedBy(duration('500ms', '1h')))
        .default(3000, '3s'),
    )
    .addHelpText('after', examples('shoal top', 'shoal top --prefix user:', "shoal top --json | jq '.hot[0]'"))
    .action(top);
}

async function top(options: TopOptions): Promise<void> {
  const remote = new Remote('client', options);
  const query = { prefix: options.prefix, db: options.db };
  const ask = (): Promise<InsightsReport> => remote.json<InsightsReport>('/v1/insights', 'prefixes', { query });
  const report = await ask();
  if (options.json) return printJson(report);
  if (options.once || !process.stdout.isTTY) return printLines(screenOf(report));
  return follow(report, ask, options.interval);
}

/** Redraws until the user quits. While the node is silent, the last figures stay under a warning. */
async function follow(first: InsightsReport, ask: () => Promise<InsightsReport>, intervalMs: number): Promise<never> {
  const { stdin, stdout } = process;
  let [report, heardAt, trouble] = [first, new Date(), ''];

  function draw(): Promise<void> {
    const [columns, rows] = [stdout.columns || 80, stdout.rows || 24];
    const time = heardAt.toLocaleTimeString();
    const status = trouble ? `OLD, from ${time}: ${trouble}` : `${time}; q quits`;
    const lines = [status, ...screenOf(report, { columns, rows: rows - 1 })].slice(0, rows);
    const text = lines.map((line) => TERMINAL.clearLine + printable(line)).join('\n');
    return write(TERMINAL.home + TERMINAL.clearBelow + text);
  }

  process.on('exit', () => stdout.write(TERMINAL.leave));
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit());
  if (stdin.isTTY) {
    stdin.setRawMode(true).on('data', (keys) => QUIT_KEYS.some((key) => keys.includes(key)) && process.exit());
  }
  stdout.on('resize', draw);
  await write(TERMINAL.enter);
  for (;;) {
    await draw();
    await sleep(intervalMs);
    try {
      [report, heardAt, trouble] = [await ask(), new Date(), ''];
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      trouble = error.message;
    }
  }
}
