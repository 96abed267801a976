import { EXIT_ERROR } from './failure.js';

const CONTROL = /[\p{Cc}\p{Bidi_Control}]/gu;
/** For a terminal: back to the start of the line, which is erased. */
export const CLEAR_LINE = '\r\x1b[K';

/** A reader that has seen enough, such as `head`, ends the command quietly. Any other failure to write is an error. */
export function exitWhenOutputFails(): void {
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code === 'EPIPE') process.exit();
    warn(`cannot write the output: ${error.message}`);
    process.exit(EXIT_ERROR);
  });
  process.stderr.on('error', () => {});
}

/** Resolves once the reader has taken it, so that a slow pipe holds the command back. */
export function write(data: string | Uint8Array): Promise<void> {
  return new Promise((resolve) => {
    process.stdout.write(data, (error) => {
      if (!error) resolve();
    });
  });
}

export function printLines(lines: readonly string[]): Promise<void> {
  return write(lines.map((line) => `${printable(line)}\n`).join(''));
}

export function printJson(value: unknown): Promise<void> {
  return printLines([JSON.stringify(value)]);
}

/** On standard error, which a pipe's reader does not get. */
export function tell(line: string): void {
  process.stderr.write(`${printable(line)}\n`);
}

export function warn(message: string): void {
  tell(`shoal: ${message}`);
}

/** Warns of the nodes that a page of a listing lacks, unless they are among the `known`, to which it adds them. */
export function warnOfSilentNodes(ids: readonly string[], known: Set<string>): void {
  const news = ids.filter((id) => !known.has(id));
  if (news.length > 0) warn(`the list may be partial: no answer from ${news.join(', ')}`);
  for (const id of news) known.add(id);
}

export const formatCount = (count: number): string => count.toLocaleString('en');
export const counted = (count: number, one: string, many = `${one}s`): string =>
  `${formatCount(count)} ${count === 1 ? one : many}`;
export const formatShare = (share: number | null): string => (share === null ? '-' : `${(100 * share).toFixed(1)}%`);

/** One UTF-16 unit, as JSON escapes it. */
export const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;

/** Others' text must not steer the terminal or begin a line. The escapes are JSON's, so JSON stays JSON. */
export function printable(text: string): string {
  return text.replace(CONTROL, escapeUnit);
}

export function table(rows: readonly (readonly string[])[]): string[] {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]))
      .join('  ')
      .trimEnd(),
  );
}
