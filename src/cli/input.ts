import { fstatSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { type Readable, Writable } from 'node:stream';
import { readAtMost } from '../base/streams.js';
import { describeReadFailure } from '../settings/files.js';
import { Failure } from './failure.js';

export function cannotRead(what: string, error: unknown): Failure {
  return new Failure(`cannot read ${what}: ${describeReadFailure(error)}`);
}

export function readAll(stream: Readable, what: string, bytesMax: number): Promise<Buffer> {
  return readAtMost(stream, bytesMax).catch((error) => Promise.reject(cannotRead(what, error)));
}

export function standardInput(): Readable {
  // Node.js would read it as empty.
  if (fstatSync(0).isDirectory()) throw cannotRead('standard input', { code: 'EISDIR' });
  return process.stdin;
}

export function readStandardInput(bytesMax: number): Promise<Buffer> {
  return readAll(standardInput(), 'standard input', bytesMax);
}

/** Asks at the terminal. Anything but a yes is a no, the end of input too. */
export async function askYes(question: string): Promise<boolean> {
  process.stderr.write(`${question} [y/N] `);
  const reader = createInterface({ input: process.stdin, terminal: false });
  const { value = '' } = await reader[Symbol.asyncIterator]().next();
  reader.close();
  return /^y(es)?$/i.test(value.trim());
}

/** Asks at the terminal, and shows nothing of the answers. */
export async function askSecrets(prompts: readonly string[]): Promise<string[]> {
  const silent = new Writable({ write: (_chunk, _encoding, done) => done() });
  const reader = createInterface({ input: process.stdin, output: silent, terminal: true, historySize: 0 });
  const lines = reader[Symbol.asyncIterator]();
  const answers: string[] = [];
  try {
    for (const prompt of prompts) {
      process.stderr.write(prompt);
      const { done, value } = await lines.next();
      process.stderr.write('\n');
      if (done) throw new Failure('cancelled');
      answers.push(value);
    }
    return answers;
  } finally {
    reader.close();
  }
}
