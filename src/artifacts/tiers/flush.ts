import { open } from 'node:fs/promises';
import { Limiter } from '../../base/limiter.js';
import { ignore, type Runtime, systemRuntime, within } from '../../base/runtime.js';

/** A slow disk must not make its node look lost. */
const WAIT_MS_MAX = 1000;

/** A flush keeps one of the four threads that all of the process's file work shares. */
const flushes = new Limiter(systemRuntime, { capacity: 1 });

/**
 * Makes files, and the names in folders, outlive a power cut. It never rejects: a file may have been replaced
 * meanwhile, and some file systems cannot flush a folder.
 */
export async function flushToDisk(runtime: Runtime, paths: readonly string[]): Promise<void> {
  const flushed = flushes.take(1).then(async (permit) => {
    for (const path of paths) await flushOne(path).catch(ignore);
    permit.release();
  });
  await within(runtime, WAIT_MS_MAX, flushed.catch(ignore));
}

async function flushOne(path: string): Promise<void> {
  const file = await open(path, 'r');
  await file.sync().finally(() => file.close());
}
