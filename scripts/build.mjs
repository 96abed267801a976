// Transpiles cmd/ and src/ into dist/, file for file. Types are checked by `npm run typecheck`.
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('..', import.meta.url));
const dist = join(root, 'dist');
const { outputFiles } = await build({
  absWorkingDir: root,
  entryPoints: ['cmd/**/*.ts', 'src/**/*.ts'],
  outdir: 'dist',
  outbase: '.',
  platform: 'node',
  format: 'esm',
  target: 'node20',
  logLevel: 'warning',
  write: false,
});

// Nodes may be starting from dist/ right now, so no file is ever missing or half written.
for (const { path, contents } of outputFiles) {
  if (existsSync(path) && readFileSync(path).equals(contents)) continue;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.${process.pid}`, contents);
  renameSync(`${path}.${process.pid}`, path);
}

const built = new Set(outputFiles.map((file) => file.path));
for (const name of readdirSync(dist, { recursive: true })) {
  if (name.endsWith('.js') && !built.has(join(dist, name))) rmSync(join(dist, name), { force: true });
}
if (existsSync(join(dist, 'cmd/shoal.js'))) chmodSync(join(dist, 'cmd/shoal.js'), 0o755);
