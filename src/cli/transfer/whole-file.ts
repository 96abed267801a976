import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { open, realpath, rename, stat } from 'node:fs/promises';
import { Failure } from '../failure.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such folder',
  EACCES: 'this user may not write there',
  EISDIR: 'it is a directory',
  ENOSPC: 'the disk is full',
};

/** Gives the file its name only once `fill` has ended well, so that a failure leaves an earlier one as it was. */
export async function writeWholeFile(
  path: string,
  fill: (write: (text: string) => Promise<void>) => Promise<void>,
): Promise<void> {
  const fail = ({ code = '', message }: NodeJS.ErrnoException): never => {
    throw new Failure(`cannot write ${path}: ${CAUSES[code] ?? message}`);
  };
  const existing = await stat(path).catch(() => undefined);
  // A device or a pipe must not be replaced.
  const isInPlace = existing !== undefined && !existing.isFile();
  const target = existing?.isFile() ? await realpath(path).catch(fail) : path;
  const partial = `${target}.${randomBytes(4).toString('hex')}.partial`;
  // Values are often sessions and tokens.
  const file = await (isInPlace ? open(path, 'w') : open(partial, 'wx', 0o600)).catch(fail);
  const onSignal = (signal: NodeJS.Signals): void => {
    rmSync(partial, { force: true });
    process.kill(process.pid, signal);
  };
  for (const signal of SIGNALS) process.once(signal, onSignal);
  try {
    await fill((text) => file.writeFile(text).catch(fail));
    if (!isInPlace) await file.sync().catch(fail);
    await file.close().catch(fail);
    if (!isInPlace) await rename(partial, target).catch(fail);
  } finally {
    await file.close().catch(() => {});
    if (!isInPlace) rmSync(partial, { force: true });
    for (const signal of SIGNALS) process.off(signal, onSignal);
  }
}
