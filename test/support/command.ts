import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { Env } from './processes.js';

const SHOAL_PATH = fileURLToPath(new URL('../../dist/cmd/shoal.js', import.meta.url));

export interface Outcome {
  code: number | null;
  bytes: Buffer;
  out: string;
  err: string;
}

export interface CommandOptions {
  input?: string | Buffer;
  /** The reader goes away before the command has written anything. */
  closeOutput?: boolean;
}

/** Runs a short `shoal` command to its end, with no settings but those given. */
export function runCommand(args: readonly string[], env: Env, options: CommandOptions = {}): Promise<Outcome> {
  const child = spawn(process.execPath, [SHOAL_PATH, ...args], {
    env: { AWS_EC2_METADATA_DISABLED: 'true', ...env },
    timeout: 60_000,
  });
  const chunks: Buffer[] = [];
  let err = '';
  child.stdout.on('data', (chunk) => chunks.push(chunk));
  child.stderr.setEncoding('utf8').on('data', (text) => {
    err += text;
  });
  if (options.closeOutput) child.stdout.destroy();
  // A command need not read its input.
  child.stdin.on('error', () => {}).end(options.input);
  return new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code) => {
      const bytes = Buffer.concat(chunks);
      resolve({ code, bytes, out: bytes.toString(), err });
    });
  });
}
