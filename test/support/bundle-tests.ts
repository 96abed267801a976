// Vitest's module runner turns each use of an import into a call of a getter, which makes the simulator and the store
// several times slower than in a node. So each test file is bundled with what it imports, and Node.js runs that itself.
import { readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** Such a test replaces modules, or looks for their names in a stack. */
const NEEDS_RUNNER = /\bvi\.(mock|resetModules)\(|Error\(\)\.stack/;

export const BUNDLES = /\/\.cache\/tests\//;

const keepModuleUrls: Plugin = {
  name: 'keep-module-urls',
  setup: (bundler) =>
    bundler.onLoad({ filter: /\.(ts|mjs)$/ }, ({ path }) => ({
      contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', JSON.stringify(pathToFileURL(path))),
      loader: 'ts',
    })),
};

export const bundleTests = {
  name: 'bundle-tests',
  async load(path: string): Promise<string | undefined> {
    if (!path.endsWith('.test.ts') || NEEDS_RUNNER.test(readFileSync(path, 'utf8'))) return undefined;
    const outfile = join(ROOT, '.cache/tests', `${relative(ROOT, path)}.mjs`);
    await build({
      entryPoints: [path],
      outfile,
      bundle: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
      target: 'node20',
      sourcemap: 'inline',
      sourcesContent: false,
      plugins: [keepModuleUrls],
    });
    return `import ${JSON.stringify(outfile)};`;
  },
};
