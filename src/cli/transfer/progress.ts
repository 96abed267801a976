import { CLEAR_LINE, printable, warn } from '../output.js';

const EVERY_MS = { terminal: 200, log: 2000 };

/** On standard error: one line that is rewritten at a terminal, and elsewhere a line now and then. */
export class Progress {
  private readonly timer: NodeJS.Timeout | undefined;
  private isShown = false;
  private last = '';

  constructor(
    private readonly describe: () => string,
    isQuiet: boolean,
    /** False if other output goes to the same terminal. */
    private readonly rewrites = process.stderr.isTTY,
  ) {
    if (!isQuiet) this.timer = setInterval(() => this.show(), rewrites ? EVERY_MS.terminal : EVERY_MS.log).unref();
  }

  readonly warn = (message: string): void => {
    this.clear();
    warn(message);
  };

  stop(): void {
    clearInterval(this.timer);
    this.clear();
  }

  private show(): void {
    const line = printable(this.describe());
    if (this.rewrites) process.stderr.write(`${CLEAR_LINE}${line}`);
    else if (line !== this.last) process.stderr.write(`${line}\n`);
    this.isShown = this.rewrites;
    this.last = line;
  }

  private clear(): void {
    if (this.isShown) process.stderr.write(CLEAR_LINE);
    this.isShown = false;
  }
}
