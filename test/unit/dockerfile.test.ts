// No test builds the image, so these hold the Dockerfile to the files and pages that it has to agree with.
import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TOOLS } from '../../scripts/tools.mjs';
import { DEFAULT_PORTS, RESP_PORT } from '../../src/settings/groups/listeners.js';

const read = (path: string) => readFileSync(path, 'utf8');
const argumentsOf = (instruction: string) =>
  read('Dockerfile')
    .split('\n')
    .filter((line) => line.startsWith(`${instruction} `))
    .map((line) => line.slice(instruction.length + 1));

test('the build context holds just what is copied from it', () => {
  const copied = argumentsOf('COPY')
    .filter((paths) => !paths.startsWith('--from='))
    .flatMap((paths) => paths.split(' ').slice(0, -1));
  const admitted = read('.dockerignore').match(/(?<=^!).+/gm);
  expect(new Set(copied)).toEqual(new Set(admitted));
  expect(copied.filter((path) => !existsSync(path))).toEqual([]);
});

test("the package's command is on the path, and is what the image runs", () => {
  const { bin } = JSON.parse(read('package.json'));
  expect(argumentsOf('RUN')).toContain(`ln -s ${argumentsOf('WORKDIR').at(-1)}/${bin.shoal} /usr/local/bin/shoal`);
  expect(argumentsOf('ENTRYPOINT')).toEqual(['["shoal"]']);
});

test("the folder at which the manual mounts a volume belongs to the image's user", () => {
  const [user, group] = argumentsOf('USER')[0].split(':');
  const folder = /-v shoal:(\S+) -e SHOAL_DISK_PATH=\1`/.exec(read('docs/operate/deployment.md'))?.[1];
  expect(argumentsOf('RUN')).toContain(`install -d -o ${user} -g ${group} ${folder}`);
});

test("it exposes every listener's port, and gives none an address, which would open a node that has no token", () => {
  expect(argumentsOf('EXPOSE')).toEqual([[...Object.values(DEFAULT_PORTS), RESP_PORT].join(' ')]);
  expect(argumentsOf('ENV').join()).not.toContain('_ADDR');
});

test('both stages run the Node.js on which test/external runs a cluster', () => {
  const major = TOOLS.node.conda.replace('nodejs=', '');
  expect(argumentsOf('FROM')).toEqual([`node:${major}-slim AS build`, `node:${major}-slim`]);
});
