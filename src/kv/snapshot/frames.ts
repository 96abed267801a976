// The file is "SHOALSNP", the format's version, and frames. A frame is its length, a checksum, its bytes and a checksum.
// Each checksum covers the lengths and bytes of all frames so far, so none can be lost, moved or taken from another
// file. The first lets a reader trust a length before it allocates that much. An empty frame ends the file.
// Later releases must load test/fixtures/snapshot-1.

import { asBuffer, ByteReader, NO_BYTES } from '../../base/bytes.js';
import type { FileReader, SnapshotFolder } from './folder.js';

const MAGIC = 'SHOALSNP';
const FORMAT_VERSION = 1;

type Checksum = SnapshotFolder['checksum'];

function u32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** The pieces of a whole file. No frame may be empty. */
export function* framed(frames: Iterable<Uint8Array>, checksum: Checksum): Generator<Uint8Array> {
  let sum = 0;
  function* frame(bytes: Uint8Array): Generator<Uint8Array> {
    const length = u32(bytes.length);
    sum = checksum(length, sum);
    yield Buffer.concat([length, u32(sum)]);
    if (bytes.length === 0) return;
    sum = checksum(bytes, sum);
    yield bytes;
    yield u32(sum);
  }
  yield Buffer.concat([Buffer.from(MAGIC), u32(FORMAT_VERSION)]);
  for (const bytes of frames) yield* frame(bytes);
  yield* frame(NO_BYTES);
}

/** Each frame holds until the next is asked for. Throws, naming the cause, unless the file is whole and undamaged. */
export async function* framesIn(file: FileReader, checksum: Checksum): AsyncGenerator<Uint8Array, undefined> {
  let offset = 0;
  let sum = 0;
  async function read(length: number): Promise<Uint8Array> {
    const bytes = await file.read(length);
    offset += bytes.length;
    if (bytes.length < length) throw new Error(`it is cut short at byte ${offset}`);
    return bytes;
  }
  async function readChecked(length: number): Promise<Uint8Array> {
    const reader = new ByteReader(await read(length + 4));
    const bytes = reader.bytes(length);
    sum = checksum(bytes, sum);
    if (sum !== reader.u32()) throw new Error(`it fails its checksum before byte ${offset}`);
    return bytes;
  }

  const head = asBuffer(await read(MAGIC.length + 4));
  if (head.toString('latin1', 0, MAGIC.length) !== MAGIC) throw new Error('it is not a snapshot');
  const version = head.readUInt32BE(MAGIC.length);
  if (version !== FORMAT_VERSION) throw new Error(`it has format ${version}, and this release reads ${FORMAT_VERSION}`);
  for (;;) {
    const length = new ByteReader(await readChecked(4)).u32();
    if (length === 0) return;
    yield await readChecked(length);
  }
}
