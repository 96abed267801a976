import { type ChildProcess, spawn } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const THIS_CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const TETHER = new URL('../../dist/src/cli/tether.js', import.meta.url).href;
const OUTPUT_LENGTH_MAX = 4 << 20;

/** `undefined` unsets a variable. */
export type Env = Record<string, string | undefined>;

export interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
}

const running = new Set<ChildProcess>();
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});

/** A Node.js process that cannot outlive this one, with its output captured. */
export class TestProcess {
  stdout = '';
  stderr = '';
  /** Set once it has ended. */
  exit: Exit | undefined;
  readonly exited: Promise<Exit>;
  readonly #child: ChildProcess;

  constructor(args: readonly string[], env: Env = {}) {
    const inherited = Object.entries(process.env).filter(([name]) => !/^(SHOAL|HYPERCACHE)_/.test(name));
    const child = spawn(process.execPath, ['--import', TETHER, ...args], {
      env: { ...Object.fromEntries(inherited), ...env },
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    this.#child = child;
    running.add(child);
    for (const stream of ['stdout', 'stderr'] as const) {
      child[stream]?.setEncoding('utf8').on('data', (text: string) => {
        this[stream] += text;
        if (this[stream].length > OUTPUT_LENGTH_MAX) this[stream] = this[stream].slice(-OUTPUT_LENGTH_MAX / 2);
      });
    }
    this.exited = new Promise((resolve, reject) => {
      child.once('error', reject);
      child.once('close', (code, signal) => {
        running.delete(child);
        this.exit = { code, signal };
        resolve(this.exit);
      });
    });
  }

  get pid(): number {
    return this.#child.pid as number;
  }

  signal(signal: NodeJS.Signals): void {
    this.#child.kill(signal);
  }

  kill(): Promise<Exit> {
    this.signal('SIGKILL');
    return this.exited;
  }
}

export const commandIn = (checkout: string): string => join(checkout, 'dist/cmd/shoal.js');

/** Runs the `shoal` command of a built checkout, with no settings but those given. */
export function runShoal(args: readonly string[], env: Env = {}, checkout = THIS_CHECKOUT): TestProcess {
  return new TestProcess([commandIn(checkout), ...args], env);
}
