// Runs the examples of docs/apps/redis.md. A comment after a line that prints is what it prints.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import { toolPath } from '../support/tools.js';

const run = promisify(execFile);
const page = readFileSync('docs/apps/redis.md', 'utf8');
const examplesIn = (language: string): string[] =>
  [...page.matchAll(/^```(\w+)\n(.*?)^```/gms)].filter((match) => match[1] === language).map((match) => match[2]);
const comments = (code: string, pattern: RegExp): string =>
  [...code.matchAll(pattern)].map((match) => match[1]).join(' ');
const oneLine = (text: string): string => text.trim().replaceAll('\n', ' ');

let cluster: Cluster;
let port: number;

beforeAll(async () => {
  cluster = await startCluster({ size: 1, resp: true });
  port = cluster.nodes[0].ports.resp;
});
afterAll(() => cluster?.stop());

test('the program prints what it says, and HTTP has its key', async () => {
  const [code] = examplesIn('js');
  expect(code).toContain("'redis://127.0.0.1:6379'");
  const { stdout, stderr } = await run(process.execPath, [
    '--input-type=module',
    '-e',
    code.replaceAll('6379', `${port}`),
  ]);
  expect([oneLine(stdout), stderr]).toEqual([comments(code, /console\.log.*\/\/ (.*)/g), '']);
  expect((await cluster.nodes[0].request('/v1/cache/greeting')).text).toBe('hello');
});

test('the shell commands print what they say', async () => {
  expect(examplesIn('sh').length).toBeGreaterThan(1);
  for (const code of examplesIn('sh')) {
    const { stdout, stderr } = await run('sh', [
      '-ec',
      code.replaceAll('redis-cli', `${toolPath('redis-cli')} -p ${port}`),
    ]);
    expect([oneLine(stdout), stderr]).toEqual([comments(code, / # (.*)/g), '']);
  }
});
