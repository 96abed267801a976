// Vitest's module runner turns each use of an import into a call of a getter, which makes the simulator and the store
// several times slower than in a node. So the sources are compiled into a copy of their tree, which Node.js runs itself.
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const COPY = join(ROOT, '.cache/modules');
const FOLDERS = ['bench', 'scripts', 'src', 'test'];
/** The benchmark installs its peers below its own folder. */
const SKIPPED_FOLDERS = new Set(['fixtures', 'node_modules']);
/** Such a test replaces modules. */
const NEEDS_RUNNER = /\bvi\.(mock|resetModules)\(/;

export const COMPILED = /\/\.cache\/modules\//;

const copyOf = (source: string): string => join(COPY, relative(ROOT, source)).replace(/\.tsx?$/, '.js');
const changedMs = (path: string): number => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? -1;

function modulesIn(folder: string): string[] {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return SKIPPED_FOLDERS.has(entry.name) ? [] : modulesIn(path);
    return /(?<!\.d)\.(tsx?|m?js)$/.test(path) ? [path] : [];
  });
}

const keepModuleUrls: Plugin = {
  name: 'keep-module-urls',
  setup: (compiler) =>
    compiler.onLoad({ filter: /\.(ts|mjs)$/ }, ({ path }) => ({
      contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', JSON.stringify(pathToFileURL(path))),
      loader: 'ts',
    })),
};

/** Brings the copy up to date. */
export async function compileModules(): Promise<void> {
  const sources = FOLDERS.flatMap((folder) => modulesIn(join(ROOT, folder)));
  const wanted = new Set(sources.map(copyOf));
  for (const path of existsSync(COPY) ? modulesIn(COPY) : []) if (!wanted.has(path)) rmSync(path, { force: true });
  const changed = sources.filter((source) => changedMs(source) >= changedMs(copyOf(source)));
  for (const extension of ['.js', '.mjs']) {
    const { outputFiles } = await build({
      entryPoints: changed.filter((source) => copyOf(source).endsWith(extension)),
      outbase: ROOT,
      outdir: COPY,
      outExtension: { '.js': extension },
      platform: 'node',
      format: 'esm',
      target: 'node20',
      sourcemap: 'inline',
      sourcesContent: false,
      plugins: [keepModuleUrls],
      write: false,
    });
    // Another run may be reading the copy.
    for (const { path, contents } of outputFiles) {
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(`${path}.${process.pid}`, contents);
      renameSync(`${path}.${process.pid}`, path);
    }
  }
}

export const nativeModules = {
  name: 'native-modules',
  load(path: string): string | undefined {
    if (!path.endsWith('.test.ts') || NEEDS_RUNNER.test(readFileSync(path, 'utf8'))) return undefined;
    return `import ${JSON.stringify(copyOf(path))};`;
  },
};
