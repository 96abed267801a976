import { EXIT_ERROR } from './failure.js';

const CONTROL = /[\p{Cc}\p{Bidi_Control}]/gu;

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

export function warn(message: string): void {
  process.stderr.write(`shoal: ${printable(message)}\n`);
}

/** Others' text must not steer the terminal or begin a line. The escapes are JSON's, so JSON stays JSON. */
export function printable(text: string): string {
  return text.replace(CONTROL, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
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
