import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import { type CommandOptions, runCommand } from '../support/command.js';

const SAMPLE = 'test/fixtures/export-1/entries.jsonl';
const folder = mkdtempSync(join(tmpdir(), 'shoal-export-'));
let cluster: Cluster;

const shoal = (args: string[], options?: CommandOptions) =>
  runCommand(args, { SHOAL_URL: cluster.nodes[0].apiUrl, SHOAL_TOKEN: 'secret' }, options);
const linesIn = (text: string) => text.trimEnd().split('\n').sort();

beforeAll(async () => {
  cluster = await startCluster({ env: { SHOAL_AUTH_TOKEN: 'secret' } });
});
afterAll(() => {
  rmSync(folder, { recursive: true });
  return cluster?.stop();
});

test('the stored sample goes in, and comes out as it was', async () => {
  const summary = 'stored 8, skipped 1 as expired, refused 0\n';
  expect(await shoal(['import', '-q', SAMPLE])).toMatchObject({ code: 0, out: summary, err: '' });
  const { code, out, err } = await shoal(['export']);
  expect([code, err]).toEqual([0, expect.stringMatching(/exported 8 entries\n$/)]);
  const toTheDay = (text: string) => linesIn(text.replace(/T[\d:.]+Z/, ''));
  expect(toTheDay(out)).toEqual(toTheDay(readFileSync(SAMPLE, 'utf8').replace(/.*"gone".*\n/, '')));
  expect(JSON.parse((await shoal(['get', '--json', 'logo'])).out).tags).toEqual(['images']);
  expect(await shoal(['export', '-q'], { closeOutput: true })).toMatchObject({ code: 0, err: '' });
});

test('--db picks the database of a command', async () => {
  const { out } = await shoal(['export', '--db', '15']);
  expect(out).toBe('{"db":15,"key":"user:42","value":"9223372036854775807"}\n');
  await shoal(['import', '--db', '2'], { input: out });
  expect((await shoal(['get', '--db', '2', 'user:42'])).out).toBe('9223372036854775807');
  await shoal(['put', '--db', '2', '--hash', 'h', '{"a": "b"}']);
  await shoal(['del', '--db', '2', 'user:42']);
  expect((await shoal(['keys', '--db', '2'])).out).toBe('h\n');
  const left = JSON.parse((await shoal(['export', '--db', '2'])).out);
  expect(left).toEqual({ db: 2, key: 'h', type: 'hash', value: '{\n"a":"b"\n}' });
  expect(await shoal(['get', '--db', '16', 'h'])).toMatchObject({ code: 2, err: expect.stringContaining('0 to 15') });
});

test('a bad record is named, the rest is stored, and the exit code says so even if nobody reads', async () => {
  const input = '{"key":"a","value":"1"}\n{"key":"b"}\n{"key":"c","value":"3"}\n';
  const { code, out, err } = await shoal(['import', '--json', '-q'], { input });
  expect([code, JSON.parse(out)]).toEqual([2, { stored: 2, expired: 0, refused: 1, complete: true }]);
  expect(err).toMatch(/^shoal: line 2: value is missing.*\n$/);
  expect((await shoal(['import'], { input, closeOutput: true })).code).toBe(2);
  expect(await shoal(['import', 'absent.jsonl'])).toMatchObject({
    code: 2,
    err: expect.stringContaining('no such file'),
  });
});

test('one dead node costs nothing, and with two an export fails and leaves the earlier file alone', async () => {
  const input = Array.from({ length: 5000 }, (_, n) => `{"key":"many:${n}","value":"${n}"}\n`).join('');
  expect((await shoal(['import'], { input })).code).toBe(0);
  const file = join(folder, 'many.jsonl');
  writeFileSync(file, 'older');
  await cluster.nodes[2].kill();
  const args = ['export', '--prefix', 'many:', '-o', file];
  expect(await shoal(args)).toMatchObject({ code: 0, out: '' });
  expect(statSync(file).mode & 0o077).toBe(0);

  await cluster.nodes[1].kill();
  expect((await shoal([...args, '--timeout', '1s'])).code).toBe(2);
  expect(linesIn(readFileSync(file, 'utf8'))).toEqual(linesIn(input));
  expect(readdirSync(folder)).toEqual(['many.jsonl']);
  const { code, out, err } = await shoal(['import', '--timeout', '1s'], { input });
  expect([code, out]).toEqual([2, 'stored 0, skipped 0 as expired, refused 0; incomplete\n']);
  expect(err).toContain('the import stopped at line 1: ');
});
