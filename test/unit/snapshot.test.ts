import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { crc32 } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { SettingError } from '../../src/base/errors.js';
import { increment } from '../../src/kv/atomic/updates.js';
import type { FileReader } from '../../src/kv/snapshot/folder.js';
import { framed, framesIn } from '../../src/kv/snapshot/frames.js';
import { openSnapshotFolder, RealSnapshotFolder } from '../../src/node/snapshot-folder.js';
import { readSettings } from '../../src/settings/read.js';
import type { SimFolder } from '../sim/folder.js';
import { idOf, World } from '../sim/world.js';

const SAMPLE = readFileSync(fileURLToPath(new URL('../fixtures/snapshot-1/snapshot', import.meta.url)));

function temporaryFolder(): string {
  const path = mkdtempSync(join(tmpdir(), 'shoal-snapshot-'));
  onTestFinished(() => rmSync(path, { recursive: true }));
  return path;
}

function readerOf(file: Buffer): FileReader {
  let at = 0;
  async function read(length: number): Promise<Uint8Array> {
    at += length;
    return file.subarray(at - length, at);
  }
  return { read, close: async () => {} };
}

async function framesOf(file: FileReader): Promise<Buffer[]> {
  const frames: Buffer[] = [];
  for await (const frame of framesIn(file, crc32)) frames.push(Buffer.from(frame));
  return frames;
}

describe('the stored sample of format 1', () => {
  test('is restored, a minute after it was saved', async () => {
    const world = new World({ size: 0, snapshotWaitMs: 0, drift: 0 });
    await world.run(60_000);
    const [node] = world.add();
    node.crash();
    (node.folder as SimFolder).file = SAMPLE;
    node.start();
    await world.settle();

    const values = node.readBatch(['plain', 'schlüssel 🔑', 'empty', 'hour', 'tagged', 'seconds', 'purged', 'deleted']);
    expect(await world.finish(Promise.all(values))).toEqual(['one', 'two', '', 'three', 'four', ...Array(3)]);
    const hour = await world.finish(node.core.values.head(idOf('hour'), 'quorum'));
    expect(hour?.ttlMs).toBeCloseTo(3_540_000, -4);
    expect(await world.finish(node.core.values.update(idOf('counter'), increment(1n, 0)))).toMatchObject({
      value: 42n,
    });
    await world.finish(node.purge({ tag: 'red' }));
    expect(await world.finish(node.read('tagged'))).toBeUndefined();
  });

  test('is refused wherever it is cut or damaged', async () => {
    for (let at = 0; at < SAMPLE.length; at++) {
      await expect(framesOf(readerOf(SAMPLE.subarray(0, at)))).rejects.toThrow(`it is cut short at byte ${at}`);
      const damaged = Buffer.from(SAMPLE);
      damaged[at] ^= 0x40;
      const cause = at < 8 ? 'not a snapshot' : at < 12 ? 'and this release reads 1' : 'fails its checksum';
      await expect(framesOf(readerOf(damaged))).rejects.toThrow(cause);
    }
  });
});

test('a file that lacks a whole frame is refused', async () => {
  const pieces = [...framed([Buffer.from('first'), Buffer.from('second')], crc32)];
  pieces.splice(1, 3);
  await expect(framesOf(readerOf(Buffer.concat(pieces)))).rejects.toThrow('fails its checksum');
});

describe('a real folder', () => {
  const open = (path: string, env = {}) => openSnapshotFolder(readSettings({}, { SHOAL_SNAPSHOT_PATH: path, ...env }));

  test('gives back what was written, to its user only, until that is removed', async () => {
    const path = temporaryFolder();
    const folder = new RealSnapshotFolder(path);
    const frames = [Buffer.from('small'), Buffer.alloc(700_000, 'large'), Buffer.from('small again')];
    await folder.replace(framed(frames, crc32));
    const file = (await folder.open()) as FileReader;
    expect(Buffer.concat(await framesOf(file)).equals(Buffer.concat(frames))).toBe(true);
    await file.close();
    expect(statSync(join(path, 'snapshot')).mode & 0o777).toBe(0o600);
    folder.removeNow();
    expect(await folder.open()).toBeUndefined();
  });

  test('keeps its old file, and no part of the new one, if a write fails', async () => {
    const path = temporaryFolder();
    const folder = new RealSnapshotFolder(path);
    folder.replaceNow(Buffer.from('old'));
    function* failing(): Generator<Uint8Array> {
      yield Buffer.from('new');
      throw new Error('no room');
    }
    await expect(folder.replace(failing())).rejects.toThrow('no room');
    expect([readdirSync(path), readFileSync(join(path, 'snapshot'), 'utf8')]).toEqual([['snapshot'], 'old']);
  });

  test('is refused to a second node', async () => {
    const path = temporaryFolder();
    const first = await open(path, { SHOAL_NODE_ID: 'first' });
    const refusal = await open(path).catch((error) => error);
    await first?.close();
    expect(refusal).toBeInstanceOf(SettingError);
    expect(refusal.message).toMatch(/^SHOAL_SNAPSHOT_PATH: .* in use by the running node "first"/);
  });

  test('that cannot be made does not stop the start', async () => {
    const file = join(temporaryFolder(), 'file');
    writeFileSync(file, '');
    const opened = await open(join(file, 'below'));
    expect(await opened?.folder.open()).toBeUndefined();
    expect(() => opened?.folder.replaceNow(Buffer.from('x'))).toThrow('ENOTDIR');
  });
});
