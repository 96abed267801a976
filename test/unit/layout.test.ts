// Holds the source to the map in docs/internals/architecture.md.
import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { transformSync } from 'esbuild';
import { expect, test } from 'vitest';

/** Top first. The client stands apart. */
const LAYERS = [
  'cmd',
  'src/cli',
  'src/node',
  'src/management',
  'src/protocols',
  'src/net',
  'src/auth',
  'src/settings',
  'src/kv',
  'src/artifacts',
  'src/sync',
  'src/cluster',
  'src/store',
  'src/base',
];
const CLIENT = 'src/client';
const CORE = ['src/kv/', 'src/artifacts/transfer/', 'src/sync/', 'src/cluster/', 'src/store/', 'src/base/'];
/** They only compute. */
const CORE_PACKAGES = ['node:buffer', 'hashring', 'lru-cache', 'msgpackr'];

const IMPORT = /(?:^(?:import|export)\b[^;'=]*?\bfrom |^import |\bimport\()'([^']+)'/gm;
const OUTSIDE_WORLD = [
  ...['setTimeout', 'setInterval', 'setImmediate', 'AbortSignal.timeout', 'Date', 'performance'],
  ...['Math.random', 'crypto', 'fetch', 'WebSocket', 'process', 'global', 'globalThis'],
];

const root = fileURLToPath(new URL('../..', import.meta.url));
const read = (path: string) => readFileSync(join(root, path), 'utf8');
const files = ['cmd', 'src'].flatMap((top) =>
  readdirSync(join(root, top), { recursive: true, encoding: 'utf8' })
    .filter((name) => /\.tsx?$/.test(name))
    .map((name) => `${top}/${name.replaceAll('\\', '/')}`),
);
const layerOf = (file: string) => /^(?:cmd|src\/[^/.]+)/.exec(file)?.[0] ?? file;
const specifiersIn = (source: string) => [...source.matchAll(IMPORT)].map(([, specifier]) => specifier);

/** Imports of types count too. */
const imports = new Map(
  files.map((file) => [
    file,
    specifiersIn(read(file))
      .filter((specifier) => specifier.startsWith('.'))
      .map((specifier) => posix.join(posix.dirname(file), specifier))
      .map((path) => ['.ts', '.tsx'].map((end) => path.replace(/\.js$/, end)).find((f) => files.includes(f)) ?? path),
  ]),
);

function importsWhere(isWrong: (from: string, to: string) => boolean) {
  return [...imports].flatMap(([file, targets]) =>
    targets.filter((target) => isWrong(layerOf(file), layerOf(target))).map((target) => `${file} -> ${target}`),
  );
}

function cyclesIn(graph: Map<string, string[]>) {
  const cycles: string[] = [];
  const done = new Set<string>();
  function visit(file: string, path: string[]) {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file].join(' -> '));
    else if (!done.has(file)) {
      for (const target of graph.get(file) ?? []) visit(target, [...path, file]);
      done.add(file);
    }
  }
  for (const file of graph.keys()) visit(file, []);
  return cycles;
}

/** The compiler marks each use of such a global, so a comment or a method of the same name does not count. */
function outsideWorldIn(source: string) {
  const define = Object.fromEntries(OUTSIDE_WORLD.map((name) => [name, `OUTSIDE.${name}`]));
  const { code } = transformSync(source, { loader: 'ts', define, minifyWhitespace: true });
  const used = OUTSIDE_WORLD.filter((name) => code.includes(`OUTSIDE.${name}`));
  return code.includes('systemRuntime') ? [...used, 'systemRuntime'] : used;
}

test('every file is in a layer, and the map lists the layers in this order', () => {
  expect(new Set(files.map(layerOf))).toEqual(new Set([...LAYERS, CLIENT]));
  const listed = [...read('docs/internals/architecture.md').matchAll(/^\| `((?:cmd|src)[^`]*)`/gm)].map(
    ([, path]) => path,
  );
  expect(listed.map(layerOf)).toEqual([...LAYERS, CLIENT]);
});

test('imports point down', () => {
  expect(
    importsWhere((from, to) => from !== CLIENT && to !== CLIENT && LAYERS.indexOf(to) < LAYERS.indexOf(from)),
  ).toEqual([]);
});

test('the two services know nothing of each other', () => {
  const services = ['src/kv', 'src/artifacts'];
  expect(importsWhere((from, to) => from !== to && services.includes(from) && services.includes(to))).toEqual([]);
});

test('artifacts go one way: service, transfer, tiers', () => {
  // Whatever lies beside these three is shared by them, and so comes last.
  const parts = ['service.ts', 'transfer/', 'tiers/', ''].map((part) => `src/artifacts/${part}`);
  const depthOf = (file: string) => parts.findIndex((part) => file.startsWith(part));
  const upward = [...imports].flatMap(([file, targets]) =>
    targets.filter((to) => depthOf(to) >= 0 && depthOf(to) < depthOf(file)).map((to) => `${file} -> ${to}`),
  );
  expect(upward).toEqual([]);
  expect(new Set(files.map(depthOf))).toEqual(new Set([-1, 0, 1, 2, 3]));
});

test('the client imports nothing of the server, and only commands may import the client', () => {
  expect(importsWhere((from, to) => (from === CLIENT ? to !== CLIENT : to === CLIENT && from !== 'src/cli'))).toEqual(
    [],
  );
});

test('no import leads back to its file', () => {
  expect(cyclesIn(imports)).toEqual([]);
});

test('the core has no timer, clock, chance or socket of its own', () => {
  const faults = files
    .filter((file) => CORE.some((folder) => file.startsWith(folder)))
    .flatMap((file) => {
      let source = read(file);
      if (file === 'src/base/runtime.ts') source = source.replace(/^export const systemRuntime\b.*?^};$/ms, '');
      // A digest is pure, unlike the rest of that module.
      source = source.replace("import { hash } from 'node:crypto';", '');
      const packages = specifiersIn(source).filter((name) => !name.startsWith('.') && !CORE_PACKAGES.includes(name));
      return [...packages, ...outsideWorldIn(source)].map((name) => `${file} uses ${name}`);
    });
  expect(faults).toEqual([]);
});

test('these checks see what they look for', () => {
  const source = `import {\n  type A,\n} from 'a';\nexport * from 'b';\nimport 'c';\nconst d = await import('d');`;
  expect(specifiersIn(source)).toEqual(['a', 'b', 'c', 'd']);
  expect(imports.get('src/cli/serve.ts')).toContain('src/node/node.ts');
  expect(cyclesIn(new Map(Object.entries({ a: ['b', 'c'], b: ['c'], c: ['b'] })))).toEqual(['b -> c -> b']);
  expect(outsideWorldIn(read('src/base/runtime.ts'))).toEqual(
    expect.arrayContaining(['performance', 'Date', 'setTimeout', 'setImmediate', 'Math.random', 'systemRuntime']),
  );
});
