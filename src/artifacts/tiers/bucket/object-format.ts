// The objects in the bucket. Later releases must open test/fixtures/bucket-1.
// Numbers are big-endian. The parts, in order:
//
//   8 bytes      "SHOALOBJ"
//   2            the format
//   4            the length of the fields
//   that length  `Fields`, as a MessagePack map
//   32           the header's digest: SHA-256 of all the above
//   each block   up to 64 KiB of the artifact, then the SHA-256 of the header's digest, the block's index from 0 in
//                4 bytes, and the block
import { createHash } from 'node:crypto';
import { Packr } from 'msgpackr';
import { ExactReader } from '../../exact-reader.js';
import type { ArtifactName, ArtifactScope } from '../../types.js';
import { DamageError } from '../copies.js';

const MAGIC = 'SHOALOBJ';
const FORMAT = 1;
/** The magic, the format and the length of the header's fields. */
const LEAD_BYTES = MAGIC.length + 2 + 4;
const DIGEST_BYTES = 32;
const FIELDS_BYTES_MAX = 256 * 1024;
export const BLOCK_BYTES = 64 * 1024;
export const STORED_BLOCK_BYTES = BLOCK_BYTES + DIGEST_BYTES;
const packr = new Packr({ useRecords: false, copyBuffers: true, variableMapSize: true });

export interface Fields extends ArtifactName {
  /** A purge has the empty key. */
  type: 'artifact' | 'deletion' | 'purge';
  version: number;
  /** 0 for a tombstone or purge mark. */
  storedAtMs: number;
  size: number;
  meta: unknown;
}

export interface Header {
  fields: Fields;
  /** Where the first block starts. */
  length: number;
  digest: Buffer;
}

/** A later release wrote the object. */
export class UnknownFormatError extends Error {}

const hexDigestOf = (text: string): string => createHash('sha256').update(text).digest('hex');

/** Plain names stay readable, for lifecycle rules. No other text reaches a key, and no plain name starts with `_`. */
function folderOf(text: string): string {
  return /^[a-z0-9][a-z0-9_-]{0,63}$/.test(text) ? text : `_${hexDigestOf(text)}`;
}

export function scopePrefixOf({ tenant, kind, team }: ArtifactScope): string {
  return `v1/${[tenant, kind, team].map(folderOf).join('/')}/`;
}

export const objectKeyOf = (name: ArtifactName): string => scopePrefixOf(name) + hexDigestOf(name.key);
export const purgeKeyOf = (scope: ArtifactScope): string => `${scopePrefixOf(scope)}purge`;
export const keyOfFields = (fields: Fields): string => (fields.type === 'purge' ? purgeKeyOf : objectKeyOf)(fields);

export function objectLengthOf(headerLength: number, size: number): number {
  return headerLength + size + Math.ceil(size / BLOCK_BYTES) * DIGEST_BYTES;
}

export function encodeHeader({ type, tenant, kind, team, key, version, storedAtMs, size, meta }: Fields): Buffer {
  const packed = packr.pack({ type, tenant, kind, team, key, version, storedAtMs, size, meta });
  const lead = Buffer.alloc(LEAD_BYTES);
  lead.write(MAGIC);
  lead.writeUInt16BE(FORMAT, MAGIC.length);
  lead.writeUInt32BE(packed.length, MAGIC.length + 2);
  return Buffer.concat([lead, packed, createHash('sha256').update(lead).update(packed).digest()]);
}

export function headerLengthOf(start: Buffer): number {
  if (start.length === 0) throw new DamageError('it is empty or archived');
  if (start.length < LEAD_BYTES || start.toString('latin1', 0, MAGIC.length) !== MAGIC) {
    throw new DamageError('it is not an object of shoal');
  }
  const format = start.readUInt16BE(MAGIC.length);
  if (format !== FORMAT) throw new UnknownFormatError(`it has format ${format}, and this release reads ${FORMAT}`);
  const fieldsLength = start.readUInt32BE(MAGIC.length + 2);
  if (fieldsLength > FIELDS_BYTES_MAX) throw new DamageError('its header is too long');
  return LEAD_BYTES + fieldsLength + DIGEST_BYTES;
}

export function decodeHeader(start: Buffer, objectLength: number): Header {
  const length = headerLengthOf(start);
  const covered = start.subarray(0, length - DIGEST_BYTES);
  const digest = createHash('sha256').update(covered).digest();
  if (!digest.equals(start.subarray(covered.length, length))) throw new DamageError('its header fails the checksum');
  const fields: Fields = packr.unpack(covered.subarray(LEAD_BYTES));
  if (objectLength !== objectLengthOf(length, fields.size)) throw new DamageError('it has the wrong length');
  return { fields, length, digest };
}

/** It covers the header and the block's place, so a block of another version or from elsewhere fails too. */
function blockDigestOf(headerDigest: Buffer, index: number, block: Uint8Array): Buffer {
  const place = Buffer.alloc(4);
  place.writeUInt32BE(index);
  return createHash('sha256').update(headerDigest).update(place).update(block).digest();
}

/** The whole object. A chunk is valid only until the next is asked for. */
export async function* encodeObject(
  header: Buffer,
  size: number,
  body: AsyncIterable<Uint8Array> | undefined,
): AsyncGenerator<Uint8Array> {
  yield header;
  if (!body) return;
  const reader = new ExactReader(body[Symbol.asyncIterator]());
  const buffer = Buffer.allocUnsafe(Math.min(size, BLOCK_BYTES) + DIGEST_BYTES);
  for (let index = 0; index * BLOCK_BYTES < size; index++) {
    const length = Math.min(BLOCK_BYTES, size - index * BLOCK_BYTES);
    const block = await reader.fill(buffer.subarray(0, length));
    if (block.length < length) throw new RangeError(`the artifact ended before its ${size} bytes`);
    blockDigestOf(header.subarray(-DIGEST_BYTES), index, block).copy(buffer, length);
    yield buffer.subarray(0, length + DIGEST_BYTES);
  }
}

export function storedLengthOfBlock({ fields }: Header, index: number): number {
  return Math.min(BLOCK_BYTES, fields.size - index * BLOCK_BYTES) + DIGEST_BYTES;
}

/** Gives the artifact's bytes in a stored block. */
export function decodeBlock(header: Header, index: number, stored: Buffer): Buffer {
  const block = stored.subarray(0, storedLengthOfBlock(header, index) - DIGEST_BYTES);
  if (blockDigestOf(header.digest, index, block).equals(stored.subarray(block.length))) return block;
  throw new DamageError(`its block ${index} fails the checksum`);
}
