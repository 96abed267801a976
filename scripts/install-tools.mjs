// Installs the programs that a test suite needs and that are not there yet: install-tools.mjs external|slow
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { findOnPath, findTool, folderOf, inProject, TOOLS, TOOLS_FOLDER } from './tools.mjs';

function run(command, args, options = {}) {
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2], ...options });
  if (status !== 0) throw new Error(`\`${command} ${args.join(' ')}\` failed: ${error?.message ?? `status ${status}`}`);
}

/** The link appears only once the folder is whole, so an install that is interrupted or races another does no harm. */
function installLinked(command, fill) {
  mkdirSync(TOOLS_FOLDER, { recursive: true });
  const link = folderOf(command);
  const attempt = mkdtempSync(`${link}.`);
  try {
    fill(`${attempt}/files`);
    symlinkSync(`${attempt}/files`, `${attempt}/link`);
    renameSync(`${attempt}/link`, link);
  } catch (error) {
    rmSync(attempt, { recursive: true, force: true });
    throw error;
  }
}

function installFromConda(command, spec) {
  const micromamba = findOnPath('micromamba') ?? process.env.MAMBA_EXE;
  if (!micromamba) {
    throw new Error(
      `${spec} comes from conda-forge through micromamba, which is not on PATH. Install micromamba first.`,
    );
  }
  installLinked(command, (prefix) =>
    run(micromamba, [
      'create',
      '--yes',
      '--quiet',
      '--prefix',
      prefix,
      '--override-channels',
      '-c',
      'conda-forge',
      spec,
    ]),
  );
}

function installFromNpm(command, source) {
  installLinked(command, (folder) => {
    for (const file of ['package.json', 'package-lock.json'])
      cpSync(inProject(`${source}/${file}`), `${folder}/${file}`);
    run('npm', ['ci', '--ignore-scripts', '--no-audit', '--no-fund', '--prefix', folder], { cwd: folder });
  });
}

function installFromDebian(command, name) {
  if (process.getuid?.() !== 0 || !findOnPath('apt-get')) {
    throw new Error(`${command} is missing. Install it first; on Debian: sudo apt-get install ${name}`);
  }
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
  run('apt-get', ['update', '-qq'], { env });
  run('apt-get', ['install', '-qq', '--yes', '--no-install-recommends', name], { env });
}

function unpackFromDebian(command, names) {
  if (!findOnPath('apt-get')) throw new Error(`${command} is not on PATH. Install it first.`);
  if (process.getuid?.() === 0) run('apt-get', ['update', '-qq']);
  const name = names.find((each) => spawnSync('apt-cache', ['show', each]).stdout?.length > 0);
  if (!name) throw new Error(`apt knows no package with ${command}. Run \`sudo apt-get update\` first.`);
  installLinked(command, (folder) => {
    mkdirSync(folder);
    run('apt-get', ['download', '-qq', name], { cwd: folder });
    const [archive] = readdirSync(folder);
    run('dpkg-deb', ['--extract', archive, '.'], { cwd: folder });
    rmSync(`${folder}/${archive}`);
  });
}

function installSuite(suite) {
  const tools = Object.entries(TOOLS).filter(([, tool]) => tool.suite === suite);
  if (tools.length === 0) throw new Error('name a suite: external or slow');
  for (const [command, { conda, npm, debian, unpacked }] of tools) {
    if (findTool(command)) continue;
    console.error(`Installing ${command}...`);
    if (conda) installFromConda(command, conda);
    else if (npm) installFromNpm(command, npm);
    else if (unpacked) unpackFromDebian(command, unpacked);
    else installFromDebian(command, debian);
    if (!findTool(command)) throw new Error(`its package was installed, but has no command ${command}`);
  }
}

try {
  installSuite(process.argv[2]);
} catch (error) {
  console.error(`Cannot install the tests' tools: ${error.message}`);
  process.exitCode = 1;
}
