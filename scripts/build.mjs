// Bundles the command and the console's page into dist/. The client is transpiled file for file, with type
// declarations, and a copy as CommonJS in dist/cjs/. Types are checked by `npm run typecheck`.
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
import { dirname, isAbsolute, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { build as bundleModules } from 'rolldown';

const root = fileURLToPath(new URL('..', import.meta.url));
const dist = join(root, 'dist');
const BROWSER = 'src/management/console/browser';
const forNode = { absWorkingDir: root, platform: 'node', target: 'node20', logLevel: 'warning', write: false };
// Loading the source's files one by one would take nearly half of a start. What is imported on demand stays apart.
// esbuild would turn each top-level `const` into a `var`, which V8 does not fold into code: batches would be 8% slower.
const bundle = await bundleModules({
  cwd: root,
  input: { 'cmd/shoal': './cmd/shoal.ts', 'src/cli/tether': './src/cli/tether.ts' },
  external: (id) => !id.startsWith('.') && !isAbsolute(id),
  platform: 'node',
  transform: { target: 'node20' },
  output: {
    format: 'esm',
    chunkFileNames: 'parts/[name]-[hash].js',
    // A node keeps its source in memory, at two bytes a character if any of them needs that.
    comments: false,
    minify: { compress: false, mangle: false, codegen: { removeWhitespace: false, asciiOnly: true } },
  },
  write: false,
});
const command = bundle.output.map(({ fileName, code }) => ({
  path: join(dist, fileName),
  contents: Buffer.from(code),
}));
const client = readdirSync(join(root, 'src/client'), { recursive: true })
  .map((name) => join('src/client', name))
  .filter((path) => path.endsWith('.ts'));
const clientAs = (format, outdir) => build({ ...forNode, entryPoints: client, outdir, outbase: 'src/client', format });
const [modules, commonJs] = await Promise.all([clientAs('esm', 'dist/src/client'), clientAs('cjs', 'dist/cjs')]);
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
const outputFiles = [...command, ...[modules, commonJs, page].flatMap((result) => result.outputFiles), commonJsMark];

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
