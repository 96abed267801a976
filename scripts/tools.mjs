// The programs that some tests need beyond the project's npm packages, and where each is kept.
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/**
 * By the name of its command: the suite that needs it, and where it comes from.
 * `conda` is a package of conda-forge, `debian` one of Debian, and `npm` a folder with a lock file.
 * A Debian package that has no command is known by its `file`.
 * `unpacked` lists Debian packages; the first that exists is unpacked but not installed, so it starts no service.
 */
export const TOOLS = {
  weed: { suite: 'external', conda: 'seaweedfs' },
  ccache: { suite: 'external', conda: 'ccache' },
  sccache: { suite: 'external', conda: 'sccache' },
  chromium: { suite: 'external', debian: 'chromium' },
  // conda-forge's prometheus lacks it. Debian 12 has it in the server's package, and later releases in its own.
  promtool: { suite: 'external', unpacked: ['promtool', 'prometheus'] },
  gcc: { suite: 'external', debian: 'gcc' },
  haproxy: { suite: 'external', debian: 'haproxy' },
  // The oracle for the Redis protocol, in Debian 12's version 7.0.
  'redis-server': { suite: 'external', debian: 'redis-server' },
  'redis-cli': { suite: 'external', debian: 'redis-tools' },
  'redis-benchmark': { suite: 'external', debian: 'redis-tools' },
  // It brings redis-py and Django.
  'django-redis': {
    suite: 'external',
    debian: 'python3-django-redis',
    file: '/usr/lib/python3/dist-packages/django_redis',
  },
  'docker-compose': { suite: 'external', conda: 'docker-compose' },
  // The major version that the image runs.
  node: { suite: 'external', conda: 'nodejs=24' },
  nx: { suite: 'external', npm: 'test/fixtures/nx' },
  nginx: { suite: 'external', debian: 'nginx-light' },
  jest: { suite: 'external', npm: 'test/fixtures/jest' },
  // The last major version that is sure to have `node10` resolution.
  tsc: { suite: 'external', npm: 'test/fixtures/typescript' },
  gradle: { suite: 'slow', conda: 'gradle=9' },
  // Later releases fetch modules from the network for every workspace.
  bazel: { suite: 'slow', conda: 'bazel=7' },
};

export const TOOLS_FOLDER = resolve(
  process.env.TEST_TOOLS_DIR || join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'shoal-test-tools'),
);

export const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));

/** The name follows what was asked for, so that checkouts which want different versions can share the cache. */
export function folderOf(command) {
  const { conda, npm, unpacked } = TOOLS[command];
  const wanted = conda ?? unpacked?.join() ?? readFileSync(inProject(`${npm}/package-lock.json`));
  return join(TOOLS_FOLDER, `${command}-${createHash('sha256').update(wanted).digest('hex').slice(0, 8)}`);
}

export function findOnPath(command) {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  return folders.map((folder) => resolve(folder, command)).find(existsSync);
}

/** Undefined unless it is installed. */
export function findTool(command) {
  const { conda, debian, unpacked, file } = TOOLS[command];
  if (file) return [file].find(existsSync);
  if (unpacked) return findOnPath(command) ?? [join(folderOf(command), 'usr/bin', command)].find(existsSync);
  if (debian) return findOnPath(command);
  return [join(folderOf(command), conda ? 'bin' : 'node_modules/.bin', command)].find(existsSync);
}
