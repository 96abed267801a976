// Runs a TypeScript program of this project: node scripts/run-ts.mjs FILE [ARGUMENTS]
import { mkdirSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build } from 'esbuild';

const entry = resolve(process.argv[2]);
// Two levels below the root, as test/support is, so that packages and paths relative to the root still resolve.
const folder = fileURLToPath(new URL('../.cache/programs', import.meta.url));
const bundle = join(folder, `${process.pid}.mjs`);
mkdirSync(folder, { recursive: true });
process.on('exit', () => rmSync(bundle, { force: true }));

await build({
  entryPoints: [entry],
  outfile: bundle,
  bundle: true,
  packages: 'external',
  platform: 'node',
  format: 'esm',
  target: 'node20',
  sourcemap: 'inline',
  logLevel: 'warning',
});
process.setSourceMapsEnabled(true);
process.argv.splice(1, 2, bundle);
await import(pathToFileURL(bundle).href);
