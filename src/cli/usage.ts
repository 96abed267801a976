import type { Command } from 'commander';

/** Has the command, and all below it, report a mistake in its arguments like any other error of ours. */
export function explainMistakes(command: Command): void {
  command.showHelpAfterError('(--help shows an example)').configureOutput({
    // The value of a misspelt flag may be a secret.
    outputError: (text, write) =>
      write(text.replace(/^error: /, 'shoal: ').replace(/(unknown option '[^=']*)=.*'/s, "$1'")),
  });
  command.commands.forEach(explainMistakes);
}
