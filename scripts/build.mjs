// Transpiles cmd/ and src/ into dist/, file for file. Types are checked by `npm run typecheck`.
import { chmodSync, existsSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });
await build({
  entryPoints: ['cmd/**/*.ts', 'src/**/*.ts'],
  outdir: 'dist',
  outbase: '.',
  platform: 'node',
  format: 'esm',
  target: 'node20',
  logLevel: 'warning',
});
if (existsSync('dist/cmd/shoal.js')) chmodSync('dist/cmd/shoal.js', 0o755);
