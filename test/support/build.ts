import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { compileModules } from './native-modules.js';

/** Runs once before the tests. Spawned nodes start from dist/. */
export default async function build(): Promise<void> {
  const script = fileURLToPath(new URL('../../scripts/build.mjs', import.meta.url));
  execFileSync(process.execPath, [script], { stdio: 'inherit' });
  await compileModules();
}
