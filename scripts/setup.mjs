// Installs the locked packages if they are not there yet, so that every npm script works on a fresh clone.
import { spawnSync } from 'node:child_process';
import { existsSync, lstatSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const packagesIn = (path) => JSON.parse(readFileSync(path, 'utf8')).packages;

function isInstalled() {
  // A linked folder belongs to another checkout, which `npm ci` would empty.
  if (lstatSync('node_modules', { throwIfNoEntry: false })?.isSymbolicLink()) return true;
  // npm writes this file last, so an interrupted install has none.
  if (!existsSync('node_modules/.package-lock.json')) return false;
  const installed = packagesIn('node_modules/.package-lock.json');
  return Object.entries(packagesIn('package-lock.json')).every(
    ([path, locked]) => path === '' || locked.optional || installed[path]?.version === locked.version,
  );
}

if (!isInstalled()) {
  console.error('Installing packages (npm ci)...');
  // Under `npm install --global` or `npm pack --dry-run`, npm would inherit those flags.
  const command = 'npm ci --include=dev --global=false --dry-run=false';
  const { status } = spawnSync(command, { shell: true, stdio: ['ignore', 2, 2] });
  process.exitCode = status ?? 1;
}
