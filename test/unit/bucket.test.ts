import { appendFileSync, copyFileSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, expect, test, vi } from 'vitest';
import type { Change } from '../../src/artifacts/tiers/bucket/journal.js';
import {
  decodeBlock,
  decodeHeader,
  keyOfFields,
  objectKeyOf,
  STORED_BLOCK_BYTES,
  UnknownFormatError,
} from '../../src/artifacts/tiers/bucket/object-format.js';
import { ChangeQueue } from '../../src/artifacts/tiers/bucket/queue.js';
import { readSettings } from '../../src/settings/read.js';

const samplePath = (file: string) => fileURLToPath(new URL(`../fixtures/bucket-1/${file}`, import.meta.url));
const NAME = { tenant: 'default', kind: 'turbo', team: 'Team ü', key: '0123abcd' };
const VERSION = 1798000000000000;
const PREFIX = 'v1/default/turbo/_7541452421cc80ee42cd7f4351a855470b10fc21d607f1a596db0afa136d031f/';
const folder = mkdtempSync(join(tmpdir(), 'shoal-queue-'));
afterAll(() => rmSync(folder, { recursive: true }));
const newLog = () => ({ debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() });
const change = (type: Change['type'], key: string, version = 1): Change => ({ ...NAME, type, key, version });

function open(object: Buffer) {
  const header = decodeHeader(object, object.length);
  const blocks: Buffer[] = [];
  for (let at = header.length; at < object.length; at += STORED_BLOCK_BYTES) {
    blocks.push(decodeBlock(header, blocks.length, object.subarray(at, at + STORED_BLOCK_BYTES)));
  }
  return { ...header.fields, text: Buffer.concat(blocks).toString(), objectKey: keyOfFields(header.fields) };
}

test('the stored samples of format 1 open', () => {
  const objectKey = `${PREFIX}64eab0705394501ced0ff991bf69077fd3846c1d964e3db28d9600891715d848`;
  const mark = { ...NAME, version: VERSION, storedAtMs: 0, size: 0, meta: null, text: '' };
  expect(open(readFileSync(samplePath('artifact')))).toEqual({
    ...NAME,
    type: 'artifact',
    version: VERSION,
    storedAtMs: VERSION / 1000,
    size: 65_600,
    meta: { durationMs: 12, tag: 'signed' },
    text: Buffer.alloc(65_600, 'sample\n').toString(),
    objectKey,
  });
  expect(open(readFileSync(samplePath('deletion')))).toEqual({ ...mark, type: 'deletion', objectKey });
  expect(open(readFileSync(samplePath('purge')))).toEqual({
    ...mark,
    type: 'purge',
    key: '',
    objectKey: `${PREFIX}purge`,
  });
  copyFileSync(samplePath('bucket-queue'), join(folder, 'sample'));
  expect([...new ChangeQueue(join(folder, 'sample'), newLog()).values()]).toEqual([
    change('delete', NAME.key, VERSION),
  ]);
});

test('a changed bit or a cut is noticed anywhere, and a later format is told apart', () => {
  const sample = readFileSync(samplePath('artifact'));
  for (let at = 0; at < sample.length; at += at < 250 || at > sample.length - 700 ? 1 : 499) {
    const changed = Buffer.from(sample);
    changed[at] ^= 1;
    expect(() => open(changed)).toThrow();
    expect(() => open(sample.subarray(0, at))).toThrow();
  }
  expect(() => open(Buffer.from(sample).fill(2, 9, 10))).toThrow(UnknownFormatError);
});

test('no name reaches the key of another, or a character that needs escaping', () => {
  const teams = ['a', 'A', '', '..', 'a/b', 'a%2Fb', 'a\n', '?x', 'x'.repeat(5000), PREFIX.split('/')[3], NAME.team];
  const keys = teams.map((team) => objectKeyOf({ ...NAME, team, key: '../purge' }));
  expect(new Set(keys).size).toBe(teams.length);
  for (const key of keys) expect(key).toMatch(/^v1\/default\/turbo\/\w{1,65}\/[0-9a-f]{64}$/);
});

test('the queue keeps the newest change of each artifact, and room for deletions when it is full', () => {
  const queue = new ChangeQueue(undefined, newLog(), 700);
  for (const each of [change('put', 'a', 1), change('delete', 'a', 3), change('put', 'a', 2)]) queue.add(each);
  queue.finish(change('put', 'a', 2));
  expect([...queue.values()]).toEqual([change('delete', 'a', 3)]);
  const more = [
    change('put', 'b'),
    change('put', 'c'),
    change('delete', 'd'),
    change('delete', 'e'),
    change('delete', 'f'),
  ];
  expect(more.map((each) => queue.add(each))).toEqual([true, false, true, true, false]);
});

test('the journal stays short, and a cut line loses nothing else', () => {
  const path = join(folder, 'cut');
  const log = newLog();
  const queue = new ChangeQueue(path, log);
  queue.add(change('delete', 'line\nbreak'));
  for (let version = 1; version < 6500; version++) {
    queue.add(change('put', 'a', version));
    queue.finish(change('put', 'a', version));
  }
  queue.close();
  expect(statSync(path).size).toBeLessThan(100_000);
  appendFileSync(path, '["+","put","def');
  new ChangeQueue(path, log).add(change('purge', ''));
  expect([...new ChangeQueue(path, log).values()]).toEqual([change('delete', 'line\nbreak'), change('purge', '')]);
  expect(log.warn).toHaveBeenCalledTimes(1);
  writeFileSync(path, 'shoal bucket queue 2\n');
  expect(() => new ChangeQueue(path, log)).toThrow('a later release');
});

test('NUL bytes that a power cut left in the journal cost only the lines that they cover', () => {
  const path = join(folder, 'blanked');
  const changes = ['a', 'b', 'c\0'].map((key) => change('delete', key));
  const queue = new ChangeQueue(path, newLog());
  for (const each of changes) queue.add(each);
  queue.close();
  const whole = readFileSync(path);
  const [first, second, third] = [...whole.toString('latin1').matchAll(/\n/g)].map(({ index }) => index + 1);
  for (const [start, end, kept] of [
    [0, whole.length, []],
    [0, first, [0, 1, 2]],
    [0, second, [1, 2]],
    [second + 5, third, [0, 2]],
    [third, whole.length, [0, 1]],
  ] as const) {
    writeFileSync(path, Buffer.from(whole).fill(0, start, end));
    const log = newLog();
    const reopened = new ChangeQueue(path, log);
    reopened.close();
    expect([...reopened.values()]).toEqual(kept.map((index) => changes[index]));
    expect(log.warn).toHaveBeenCalledTimes(1);
    expect(readFileSync(path).includes(0)).toBe(false);
  }
});

test('bad settings are refused without showing a secret', () => {
  const urlOf = (text: string) => readSettings({}, { SHOAL_S3_URL: text }).settings.bucketUrl;
  expect(urlOf('http://127.0.0.1:9000/bucket/a/b/')).toBe('http://127.0.0.1:9000/bucket/a/b');
  expect(urlOf('https://bucket.s3.eu-west-1.amazonaws.com/')).toBe('https://bucket.s3.eu-west-1.amazonaws.com');
  for (const text of [
    'https://s3.eu-west-1.amazonaws.com',
    's3://hidden/a',
    'http://hidden',
    'http://id:hidden@host/b',
    'http://h/b?hidden',
    'http://h/b/hidden x',
  ]) {
    expect(() => urlOf(text)).toThrow(/^SHOAL_S3_URL: expected(?!.*hidden)/);
  }
});
