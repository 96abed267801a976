// The package as a user gets it: packed from a copy of the sources, and installed outside the checkout.
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';

export const manifest = JSON.parse(readFileSync('package.json', 'utf8'));

export async function run(cwd: string, command: string, ...args: string[]) {
  const { stdout } = await promisify(execFile)(command, args, { cwd }).catch((error) => {
    throw new Error(`${error.message}${error.stdout}`);
  });
  return stdout;
}

/** Packing builds, and the tests beside this one run from the checkout's dist/. */
async function packCopy(folder: string) {
  const copy = join(folder, 'source');
  for (const name of readdirSync('.')) {
    if (!['.cache', '.git', 'dist', 'node_modules'].includes(name))
      cpSync(name, join(copy, name), { recursive: true, filter: (path) => !path.endsWith('node_modules') });
  }
  symlinkSync(resolve('node_modules'), join(copy, 'node_modules'));
  await run(copy, 'npm', 'pack', '--ignore-scripts=false', '--pack-destination', folder);
  return join(folder, `${manifest.name}-${manifest.version}.tgz`);
}

async function install(folder: string, app: string) {
  const tarball = await packCopy(folder);
  const { keyv, '@types/node': nodeTypes } = manifest.devDependencies;
  const dependencies = { 'shoal-cache': `file:${tarball}`, keyv, '@types/node': nodeTypes };
  mkdirSync(app);
  writeFileSync(join(app, 'package.json'), JSON.stringify({ type: 'module', dependencies }));
  // npm keeps the locked versions, which are in its cache, and drops every package that is not asked for.
  cpSync('package-lock.json', join(app, 'package-lock.json'));
  await run(app, 'npm', 'install', '--prefer-offline', '--ignore-scripts', '--no-audit', '--no-fund');
}

export function packedApp() {
  const folder = mkdtempSync(join(tmpdir(), 'shoal-package-'));
  const app = join(folder, 'app');
  return { app, install: () => install(folder, app), remove: () => rmSync(folder, { recursive: true, force: true }) };
}
