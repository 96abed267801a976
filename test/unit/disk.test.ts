import { cpSync, mkdtempSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { open as openFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { readWhole } from '../../src/artifacts/tiers/copies.js';
import { BLOCK_BYTES } from '../../src/artifacts/tiers/disk/format.js';
import { type OpenDisk, openDisk } from '../../src/artifacts/tiers/disk/open.js';
import { EVICTIONS_AT_ONCE } from '../../src/artifacts/tiers/disk/retention.js';
import { tieredCopies } from '../../src/artifacts/tiers/disk/tiered-copies.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { createStore } from '../../src/store/store.js';
import { bytesOf, KIB, MIB } from '../support/artifact-nodes.js';
import { eventually } from '../support/cluster.js';

const log = { debug() {}, info() {}, warn() {}, error() {} };
let path: string;
let skewMs: number;
let opened: OpenDisk | undefined;
const runtime = { ...systemRuntime, wallUs: () => (Date.now() + skewMs) * 1000 };

const open = (options = {}) =>
  openDisk({ path, bytesMax: 10 * MIB, indexBytesMax: MIB, partitionCount: 4, nodeId: 'a', runtime, log, ...options });

async function reopen(options = {}) {
  await opened?.close();
  opened = undefined;
  opened = await open(options);
  return opened.disk;
}

const disk = () => (opened as OpenDisk).disk;
const stamp = (version: number, ttlMs = Infinity) => ({ version, origin: 'a', deadlineMs: runtime.nowMs() + ttlMs });
const files = () =>
  readdirSync(path, { recursive: true, encoding: 'utf8' })
    .filter((name) => /\.(shoal|part)$/.test(name))
    .map((name) => join(path, name));

async function put(id: string, bytes: Buffer, version = 1, ttlMs = Infinity) {
  const writer = disk().writer(id);
  for (let offset = 0; offset < bytes.length; offset += 100_000)
    await writer.write(bytes.subarray(offset, offset + 100_000));
  await writer.publish(stamp(version, ttlMs));
}

async function get(id: string) {
  const copy = await disk().open(id);
  return copy && Buffer.from(await readWhole(copy));
}

beforeEach(async () => {
  // Longer than a socket's path may be.
  path = mkdtempSync(join(tmpdir(), `shoal-disk-${process.platform === 'linux' ? 'x'.repeat(120) : ''}`));
  skewMs = 0;
  await reopen();
});

afterEach(async () => {
  await opened?.close();
  opened = undefined;
  rmSync(path, { recursive: true, maxRetries: 3 });
});

test('every size and range comes back after a restart', async () => {
  const sizes = [0, 1, BLOCK_BYTES - 1, BLOCK_BYTES, BLOCK_BYTES + 1, 3 * BLOCK_BYTES];
  for (const size of sizes) await put(`../${size}`, bytesOf('a', size));
  await reopen();
  for (const size of sizes) {
    const bytes = bytesOf('a', size);
    expect((await get(`../${size}`))?.equals(bytes)).toBe(true);
    const copy = await disk().open(`../${size}`);
    const [start, end] = [Math.floor(size / 2), Math.floor(size * 0.9)];
    expect(Buffer.concat((await copy?.read(start, end)) ?? []).equals(bytes.subarray(start, end))).toBe(true);
    copy?.release();
  }
});

test('a change to any byte of a file, and a cut at any length, is a miss', async () => {
  await put('k', Buffer.from('artifact'));
  const [file] = files();
  const whole = readFileSync(file);
  for (let at = 0; at < whole.length; at++) {
    const flipped = Buffer.from(whole);
    flipped[at] ^= 1;
    for (const damaged of [flipped, whole.subarray(0, at)]) {
      writeFileSync(file, damaged);
      await reopen();
      expect([at, await get('k'), disk().stats().damaged]).toEqual([at, undefined, 1]);
      while (files().length > 0) await new Promise(setImmediate);
    }
  }
});

test('at 85% the least recently used go, down to 70%, and a restart keeps the order', async () => {
  const bytes = bytesOf('a', MIB - 4 * KIB);
  for (let index = 0; index < 8; index++) await put(`k${index}`, bytes);
  expect(disk().stats()).toMatchObject({ evictions: 0, usedBytes: 8 * MIB });
  const timesOf = () => files().map((file) => statSync(file).mtimeMs);
  const lastMs = Math.max(...timesOf());
  await eventually(() => Date.now() > lastMs + 2);
  disk().stat('k0', true);
  await eventually(() => Math.max(...timesOf()) > lastMs);
  await reopen();
  await put('k8', bytes);
  const kept = [0, 1, 2, 3, 4, 5, 6, 7, 8].filter((index) => disk().stat(`k${index}`, false));
  expect(kept).toHaveLength(7);
  expect(kept).toEqual(expect.arrayContaining([0, 5, 6, 7, 8]));
  await eventually(() => files().length === 7);
  expect(disk().hasRoomToCopy(2 * MIB)).toBe(false);
});

test('many small files are evicted a few at a time, down to 70%', async () => {
  await reopen({ bytesMax: 500 * 4 * KIB });
  await Promise.all(Array.from({ length: 425 }, (_, index) => put(`k${index}`, Buffer.from('x'))));
  const writer = disk().writer('one more');
  const written = writer.write(Buffer.from('x'));
  expect(disk().stats().evictions).toBe(EVICTIONS_AT_ONCE);
  await written;
  await writer.publish(stamp(1));
  await eventually(() => expect([disk().stats().artifacts, files().length]).toEqual([350, 350]));
});

test('a folder that was emptied by hand gives misses, and only a few warnings', async () => {
  const warn = vi.fn();
  await reopen({ log: { ...log, warn } });
  const ids = Array.from({ length: 30 }, (_, index) => `k${index}`);
  for (const id of ids) await put(id, Buffer.from('x'));
  rmSync(join(path, 'artifacts'), { recursive: true });
  for (const id of ids) expect(await get(id)).toBeUndefined();
  expect([disk().stats().damaged, warn.mock.calls.length]).toEqual([30, 10]);
});

test('the index stays inside its memory, and uploads do not push tombstones out', async () => {
  await reopen({ indexBytesMax: 10 * KIB });
  await disk().putTombstone('deleted', stamp(1));
  for (let index = 0; index < 60; index++) await put(`k${index}`, Buffer.from('x'));
  expect(disk().stats().indexBytes).toBeLessThanOrEqual(10 * KIB);
  expect(disk().stat('k59', false)?.live).toBe(true);
  expect(disk().stat('deleted', false)?.live).toBe(false);
  await eventually(() => files().length === disk().stats().artifacts + 1);
});

test('the newest version stays, and an unfinished or older write changes nothing', async () => {
  await put('k', Buffer.from('old'), 1);
  const [oldFile] = files();
  const oldBytes = readFileSync(oldFile);
  await put('k', Buffer.from('new'), 3);
  await put('k', Buffer.from('late'), 2);
  await disk().putTombstone('k', stamp(2));
  const unfinished = disk().writer('k');
  await unfinished.write(Buffer.from('half'));
  // As after a crash between the writing of one version and the removal of the other.
  writeFileSync(oldFile, oldBytes);
  await reopen();
  expect([String(await get('k')), files().length, disk().highestVersion]).toEqual(['new', 1, 3]);
  unfinished.discard();
});

test('time passes for artifacts and tombstones while the node is down', async () => {
  await put('short', Buffer.from('x'), 1, 60_000);
  await put('long', Buffer.from('x'), 1, 600_000);
  await disk().putTombstone('mark', stamp(1, 60_000));
  skewMs = 120_000;
  await reopen();
  await eventually(() => files().length === 1);
  expect(['short', 'long', 'mark'].filter((id) => disk().stat(id, false))).toEqual(['long']);
});

test('a read brings an artifact into memory, and an overwrite takes it out', async () => {
  const store = createStore({ runtime, maxBytes: 16 * MIB, partitionCount: 4, ghostMs: 1000 });
  const copies = tieredCopies(store.artifacts, disk(), runtime);
  const id = 'a\0test\0\0k';
  for (const version of [1, 2]) {
    const bytes = bytesOf(`v${version}`, 600 * KIB);
    await put(id, bytes, version);
    for (const isOnDisk of [true, false]) {
      expect(await copies.stat(id, true)).toMatchObject({ version, isOnDisk });
      const copy = await copies.open(id);
      expect(copy && bytes.equals(await readWhole(copy))).toBe(true);
    }
  }
  expect(disk().stats().hits).toBe(2);
  store.stop();
});

test('of nodes that start at once on one folder, one at most gets it', async () => {
  await opened?.close();
  opened = undefined;
  const tries = await Promise.allSettled([open(), open(), open()]);
  const winners = tries.flatMap((each) => (each.status === 'fulfilled' ? [each.value] : []));
  for (const winner of winners) await winner.close();
  expect(winners.length).toBeLessThanOrEqual(1);
  await reopen();
  await expect(open({ nodeId: 'b' })).rejects.toThrow('in use by the running node "a"');
});

test('a folder that a node on another machine keeps alive is refused', async () => {
  await opened?.close();
  opened = undefined;
  const beat = () =>
    writeFileSync(join(path, 'holder'), JSON.stringify({ node: 'far', machine: 'other', beat: performance.now() }));
  beat();
  const timer = setInterval(beat, 700);
  await expect(open().finally(() => clearInterval(timer))).rejects.toThrow('in use by the running node "far"');
});

test('the folder of a later release is refused and left as it is', async () => {
  cpSync('test/fixtures/disk-1', path, { recursive: true });
  const before = files();
  writeFileSync(join(path, 'format'), '2\n');
  await expect(reopen()).rejects.toThrow('it has the format "2", and this release reads 1');
  expect(files()).toEqual(before);
});

test.each(['', '\0\0', '\0'.repeat(4096)])(
  'a folder opens after a power cut has blanked its files (%#)',
  async (blank) => {
    await put('lost', Buffer.from('x'));
    const [lostFile] = files();
    await put('kept', Buffer.from('artifact'));
    await opened?.close();
    opened = undefined;
    const names = ['format', 'holder', 'lock-0123456789ab'];
    for (const file of [lostFile, lostFile.replace(/shoal$/, 'part'), ...names.map((name) => join(path, name))])
      writeFileSync(file, blank);
    const warn = vi.fn();
    await reopen({ log: { ...log, warn } });
    expect([String(await get('kept')), await get('lost'), files().length]).toEqual(['artifact', undefined, 1]);
    expect(readFileSync(join(path, 'format'), 'utf8')).toBe('1\n');
    expect(warn).toHaveBeenCalledWith({ path: join(path, 'format') }, expect.stringContaining('power cut'));
    await expect(open({ nodeId: 'b' })).rejects.toThrow('in use by the running node "a"');
  },
);

test('the format file of a new folder is flushed, with the names that lead to it', async () => {
  const probe = await openFile(path);
  const flushed: number[] = [];
  const sync = vi.spyOn(Object.getPrototypeOf(probe), 'sync').mockImplementation(async function (this: typeof probe) {
    flushed.push((await this.stat()).ino);
  });
  onTestFinished(() => sync.mockRestore());
  await probe.close();
  const folder = join(path, 'new');
  await reopen({ path: folder });
  const inodes = [join(folder, 'format'), folder, path].map((each) => statSync(each).ino);
  await eventually(() => expect(flushed.slice(-3)).toEqual(inodes));
});

test('a write that fails keeps the older version, and a tombstone is written once that can be done', async () => {
  await put('k', Buffer.from('old'));
  const root = join(path, 'artifacts');
  renameSync(root, `${root}-away`);
  writeFileSync(root, '');
  await expect(put('k', Buffer.from('new'), 2)).rejects.toThrow('the disk cannot be written (ENOTDIR)');
  await disk().putTombstone('deleted', stamp(1));
  expect(disk().stat('deleted', false)?.live).toBe(false);
  rmSync(root);
  renameSync(`${root}-away`, root);
  await eventually(() => disk().stats().writes >= 2);
  await reopen();
  expect([String(await get('k')), disk().stat('deleted', false)?.live]).toEqual(['old', false]);
});
