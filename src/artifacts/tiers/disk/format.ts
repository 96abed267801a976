// One file holds one version of an artifact, or a tombstone. Later releases must open test/fixtures/disk-1.
// Numbers are big-endian. The parts, in order:
//
//   4 bytes      "SHOL"
//   4            the format
//   each block   up to 256 KiB of the artifact, then their CRC-32, started from the block's number
//   any          the label, in JSON
//   4            the label's length
//   4            the label's CRC-32
import { fstatSync, readSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { DamageError } from '../copies.js';

export const FORMAT_VERSION = 1;
export const BLOCK_BYTES = 256 * 1024;
const CHECKSUM_BYTES = 4;
export const FRAME_BYTES = BLOCK_BYTES + CHECKSUM_BYTES;
const FOOTER_BYTES = 8;
const LABEL_BYTES_MAX = 1024 * 1024;
const HEADER = Buffer.concat([Buffer.from('SHOL'), uint32(FORMAT_VERSION)]);

/** What a file says about itself. It comes last, because a version is chosen after the last byte. */
export interface Label {
  /** `a` and the tenant (nothing for the default one), kind, team and key, with NUL between the four. */
  id: string;
  /** Of two files with one id, the higher version wins, and then the higher origin. */
  version: number;
  origin: string;
  /** False for a tombstone or purge mark, which has no blocks. */
  live: boolean;
  size: number;
  /** On the wall clock, since no other runs while the node is down. */
  expiresAtMs: number | null;
  /** Base64 of the byte 2, the upload's time in milliseconds (6 bytes) and the tool's metadata in MessagePack. */
  meta: string | null;
}

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

const labelOffset = (size: number): number => HEADER.length + size + Math.ceil(size / BLOCK_BYTES) * CHECKSUM_BYTES;

/** Cuts an artifact into the pieces of its file, copying none of its bytes. */
export class Encoder {
  size = 0;
  private checksum = 0;
  private header = [HEADER];

  add(bytes: Uint8Array): Uint8Array[] {
    const pieces: Uint8Array[] = this.header.splice(0);
    for (let offset = 0; offset < bytes.length; ) {
      const piece = bytes.subarray(offset, offset + BLOCK_BYTES - (this.size % BLOCK_BYTES));
      pieces.push(piece);
      this.checksum = crc32(piece, this.checksum);
      offset += piece.length;
      this.size += piece.length;
      if (this.size % BLOCK_BYTES > 0) continue;
      pieces.push(uint32(this.checksum));
      // Starting from the block's number shows a block that is whole but in the wrong place.
      this.checksum = this.size / BLOCK_BYTES;
    }
    return pieces;
  }

  end(label: Label): Uint8Array[] {
    const text = Buffer.from(JSON.stringify(label));
    const lastChecksum = this.size % BLOCK_BYTES > 0 ? [uint32(this.checksum)] : [];
    return [...this.header.splice(0), ...lastChecksum, text, uint32(text.length), uint32(crc32(text))];
  }
}

/** Checks all but the blocks. */
export function readLabelSync(descriptor: number): { label: Label; fileBytes: number } {
  const read = (position: number, length: number): Buffer => {
    const bytes = Buffer.allocUnsafe(length);
    if (position < 0 || readSync(descriptor, bytes, 0, length, position) < length) throw new DamageError('it is cut');
    return bytes;
  };
  const fileBytes = fstatSync(descriptor).size;
  if (!read(0, HEADER.length).equals(HEADER)) throw new DamageError('its header is wrong');
  const footer = read(fileBytes - FOOTER_BYTES, FOOTER_BYTES);
  const labelBytes = footer.readUInt32BE(0);
  if (labelBytes === 0 || labelBytes > LABEL_BYTES_MAX) throw new DamageError('it is cut, or its footer is wrong');
  const offset = fileBytes - FOOTER_BYTES - labelBytes;
  const text = read(offset, labelBytes);
  if (crc32(text) !== footer.readUInt32BE(4)) throw new DamageError('its label fails its checksum');
  const label = parseLabel(text);
  if (labelOffset(label.size) !== offset) throw new DamageError('it has the wrong length');
  return { label, fileBytes };
}

// The checksum is not enough: a cut file may end in bytes of the artifact that look like a label and a footer.
function parseLabel(text: Buffer): Label {
  try {
    const label: Label = JSON.parse(text.toString());
    if (typeof label.id === 'string' && Number.isSafeInteger(label.version)) return label;
  } catch {}
  throw new DamageError('it has no label');
}

/** Gives the checked bytes of one block of an artifact of `size` bytes, in `buffer` if there is one. */
export async function readBlock(file: FileHandle, size: number, block: number, buffer?: Buffer): Promise<Buffer> {
  const length = Math.min(BLOCK_BYTES, size - block * BLOCK_BYTES);
  const frame = buffer ?? Buffer.allocUnsafe(length + CHECKSUM_BYTES);
  const { bytesRead } = await file.read(frame, 0, length + CHECKSUM_BYTES, HEADER.length + block * FRAME_BYTES);
  if (bytesRead < length + CHECKSUM_BYTES) throw new DamageError('it is cut');
  const bytes = frame.subarray(0, length);
  if (crc32(bytes, block) !== frame.readUInt32BE(length)) throw new DamageError(`block ${block} fails its checksum`);
  return bytes;
}
