// Transpiles cmd/ and src/ into dist/, file for file, and bundles the console's page into dist/console/.
// The client gets type declarations too, and a copy as CommonJS in dist/cjs/. Types are checked by `npm run typecheck`.
import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('..', import.meta.url));
const dist = join(root, 'dist');
const BROWSER = 'src/management/console/browser';
const sources = ['cmd', 'src']
  .flatMap((folder) => readdirSync(join(root, folder), { recursive: true }).map((name) => join(folder, name)))
  .filter((path) => path.endsWith('.ts') && !path.startsWith(join(BROWSER)));
const server = await build({
  absWorkingDir: root,
  entryPoints: sources,
  outdir: 'dist',
  outbase: '.',
  platform: 'node',
  format: 'esm',
  target: 'node20',
  logLevel: 'warning',
  write: false,
});
const client = sources.filter((path) => path.startsWith(join('src/client/')));
const commonJs = await build({
  absWorkingDir: root,
  entryPoints: client,
  outdir: 'dist/cjs',
  outbase: 'src/client',
  platform: 'node',
  format: 'cjs',
  target: 'node20',
  logLevel: 'warning',
  write: false,
});
const commonJsMark = { path: join(dist, 'cjs/package.json'), contents: Buffer.from('{ "type": "commonjs" }\n') };
const page = await build({
  absWorkingDir: root,
  entryPoints: ['main.tsx', 'main.css', 'index.html', 'icon.svg'].map((name) => `${BROWSER}/${name}`),
  outdir: 'dist/console',
  loader: { '.html': 'copy', '.svg': 'copy' },
  bundle: true,
  minify: true,
  // The bundle holds a copy of Preact, whose licence must go with it.
  footer: { js: `/*! Preact\n\n${readFileSync(join(root, 'node_modules/preact/LICENSE'), 'utf8')}*/` },
  format: 'esm',
  target: 'es2023',
  logLevel: 'warning',
  write: false,
});
const outputFiles = [...server.outputFiles, ...commonJs.outputFiles, commonJsMark, ...page.outputFiles];

// Nodes may be starting from dist/ right now, so no file is ever missing or half written.
for (const { path, contents } of outputFiles) {
  if (existsSync(path) && readFileSync(path).equals(contents)) continue;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.${process.pid}`, contents);
  renameSync(`${path}.${process.pid}`, path);
}

const built = new Set(outputFiles.map((file) => file.path));
for (const name of readdirSync(dist, { recursive: true })) {
  const script = join(dist, name.replace(/\.d\.ts$/, '.js'));
  if (script.endsWith('.js') && !built.has(script)) rmSync(join(dist, name), { force: true });
}

const changedMs = (path) => statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;
const typesOf = (path, folder) => join(folder, relative('src/client', path).replace(/\.ts$/, '.d.ts'));
if (client.some((path) => changedMs(path) > changedMs(typesOf(path, 'dist/cjs')))) {
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const flags = '--ignoreConfig --noCheck --declaration --emitDeclarationOnly --strict --module nodenext --types node';
  const folders = ['--rootDir', '.', '--outDir', 'dist'];
  execFileSync(process.execPath, [tsc, ...flags.split(' '), ...folders, ...client], {
    cwd: root,
    stdio: ['ignore', 2, 2],
  });
  // TypeScript takes a declaration's format from the package.json above it.
  for (const path of client)
    copyFileSync(join(root, typesOf(path, 'dist/src/client')), join(root, typesOf(path, 'dist/cjs')));
}
if (existsSync(join(dist, 'cmd/shoal.js'))) chmodSync(join(dist, 'cmd/shoal.js'), 0o755);
