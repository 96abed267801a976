import { Gunzip, gzipSync } from 'node:zlib';
import { expect, test, vi } from 'vitest';
import { inflated } from '../../src/net/http/content.js';
import { bytesOf } from '../support/artifact-nodes.js';

const PLAIN = Buffer.concat([bytesOf('plain', 40_000), Buffer.alloc(200_000)]);
const PACKED = gzipSync(PLAIN);

async function* inPieces(bytes: Buffer, size: number) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

async function inflate(body: AsyncIterable<Uint8Array>): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  for await (const chunk of inflated(body)) chunks.push(chunk);
  return Buffer.concat(chunks);
}

test.each([997, PACKED.length, 2 ** 20])('in pieces of %i bytes', async (size) => {
  const of = (...parts: Buffer[]) => inflate(inPieces(Buffer.concat(parts), size));
  expect((await of(PACKED)).equals(PLAIN)).toBe(true);
  expect((await of(PACKED, PACKED)).equals(Buffer.concat([PLAIN, PLAIN]))).toBe(true);
  expect((await of(PACKED, Buffer.alloc(300))).equals(PLAIN)).toBe(true);
  expect(await of()).toHaveLength(0);
  const wrongSum = Buffer.concat([PACKED.subarray(0, -8), Buffer.alloc(8)]);
  for (const parts of [[PLAIN], [PACKED.subarray(0, -1)], [wrongSum], [PACKED, Buffer.from('more')]]) {
    await expect(of(...parts)).rejects.toThrow('not valid gzip');
  }
});

test('it inflates no further than it is read', async () => {
  const bomb = Buffer.concat(Array(16).fill(gzipSync(Buffer.alloc(2 ** 22))));
  const write = vi.spyOn(Gunzip.prototype, 'write');
  const chunks = inflated(inPieces(bomb, bomb.length));
  await chunks.next();
  const [gunzip] = write.mock.contexts as Gunzip[];
  write.mockRestore();
  // In this time about as much would come out of the bomb, if nothing held it back.
  await inflate(inPieces(gzipSync(Buffer.alloc(2 ** 22)), 2 ** 20));
  expect(gunzip.readableLength).toBeLessThan(2 ** 18);
  await chunks.return(undefined);
  expect(gunzip.destroyed).toBe(true);
});

test('endless gzip that holds nothing is refused', async () => {
  const empties = Buffer.concat(Array(3000).fill(gzipSync('')));
  async function* endless() {
    for (;;) yield empties;
  }
  await expect(inflate(endless())).rejects.toThrow('far longer than what it holds');
});
