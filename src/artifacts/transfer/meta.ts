// What is stored with an artifact's bytes. It reaches the disk, so later releases must read what this one wrote.
import { Packr } from 'msgpackr';
import { TooLargeError } from '../../base/errors.js';
import type { ArtifactInfo } from '../types.js';
import type { WireRecord } from './messages.js';

/** The first byte of stored metadata. The time of the upload follows, and then msgpack. */
const META_FORMAT = 2;
const META_TIME_BYTES = 6;
const META_HEAD_BYTES = 1 + META_TIME_BYTES;
const META_BYTES_MAX = 16 * 1024;
const packr = new Packr({ useRecords: false, copyBuffers: true });

export function packMeta(meta: unknown, storedAtMs: number): Uint8Array {
  const packed = packr.pack(meta);
  if (packed.length > META_BYTES_MAX)
    throw new TooLargeError(`an artifact's metadata is limited to ${META_BYTES_MAX} bytes`);
  const bytes = Buffer.alloc(META_HEAD_BYTES + packed.length);
  bytes[0] = META_FORMAT;
  bytes.writeUIntBE(storedAtMs, 1, META_TIME_BYTES);
  bytes.set(packed, META_HEAD_BYTES);
  return bytes;
}

export function infoOf<Meta>({ version, size, meta, isOnDisk }: WireRecord): ArtifactInfo<Meta> {
  if (meta?.[0] !== META_FORMAT) throw new Error(`an artifact's metadata has the unknown format ${meta?.[0]}`);
  let storedAtMs = 0;
  for (let index = 1; index < META_HEAD_BYTES; index++) storedAtMs = storedAtMs * 256 + meta[index];
  return {
    version,
    size,
    meta: packr.unpack(meta.subarray(META_HEAD_BYTES)),
    storedAtMs,
    tier: isOnDisk ? 'disk' : 'memory',
  };
}
