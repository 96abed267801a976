// MessagePack for the batch routes. Requests are checked before they are unpacked, since msgpackr has no limits.
import { isUtf8 } from 'node:buffer';
import { Packr, Unpackr } from 'msgpackr';
import { badRequest, HttpError } from '../http/errors.js';
import type { ParsedRequest } from '../http/operation.js';

export const MSGPACK_HEADERS: readonly string[] = ['Content-Type', 'application/msgpack'];
const MSGPACK = /(?:^|,)\s*application\/(?:x-|vnd\.)?msgpack\s*(?:$|,|;(?!\s*q=0(?:\.0*)?\s*(?:$|,)))/i;
const DEPTH_MAX = 16;
/** The largest batch has about 90,000 parts, and its tags. */
const PARTS_MAX = 200_000;

type Family = 'scalar' | 'bytes' | 'text' | 'array' | 'map';

/** For each first byte from 0xc0 on: what it starts, and the size of the length or number that follows it. */
const HEADS = new Map<number, [Family, number]>();
for (const [first, family, sizes] of [
  [0xc0, 'scalar', [0]],
  [0xc2, 'scalar', [0, 0]],
  [0xc4, 'bytes', [1, 2, 4]],
  [0xca, 'scalar', [4, 8, 1, 2, 4, 8, 1, 2, 4, 8]],
  [0xd9, 'text', [1, 2, 4]],
  [0xdc, 'array', [2, 4]],
  [0xde, 'map', [2, 4]],
] as const) {
  for (const [offset, size] of sizes.entries()) HEADS.set(first + offset, [family, size]);
}

const packr = new Packr({ useRecords: false, encodeUndefinedAsNil: true, variableMapSize: true });
// Copies, because a value may still be on its way to a peer when the request's buffer is given back.
const unpackr = new Unpackr({ useRecords: false, int64AsType: 'number', structuredClone: false, copyBuffers: true });

export const sendsMsgpack = (headers: ParsedRequest['headers']): boolean => names(headers['content-type']);
export const acceptsMsgpack = (headers: ParsedRequest['headers']): boolean => names(headers.accept);
const names = (header: string | undefined): boolean => header !== undefined && MSGPACK.test(header);

export const pack = (value: unknown): Buffer => packr.pack(value);

/** msgpackr would write a larger number as a float, which a typed reader refuses. */
export const integer = (number: number): number | bigint => (number < 2 ** 32 ? number : BigInt(number));

export function parseMsgpack(body: Uint8Array): unknown {
  const bytes = Buffer.from(body.buffer, body.byteOffset, body.length);
  checkShape(bytes);
  try {
    return unpackr.unpack(bytes);
  } catch {
    throw malformed('a key of a map is not text');
  }
}

function malformed(reason: string): HttpError {
  return badRequest(`the body is not valid MessagePack: ${reason}`);
}

function checkShape(bytes: Buffer): void {
  /** How many values each open array or map still lacks. The first stands for the body. */
  const lacking = [1];
  let at = 0;
  let parts = 0;
  while (lacking.length > 0) {
    if (at >= bytes.length) throw malformed('it ends too early');
    const first = bytes[at++];
    let family: Family = 'scalar';
    let length = 0;
    if (first >= 0x80 && first < 0xc0) {
      family = first >= 0xa0 ? 'text' : first >= 0x90 ? 'array' : 'map';
      length = first & (first >= 0xa0 ? 0x1f : 0x0f);
    } else if (first >= 0xc0 && first < 0xe0) {
      const head = HEADS.get(first);
      if (head === undefined) throw malformed('extension types are not taken');
      family = head[0];
      if (at + head[1] > bytes.length) throw malformed('it ends too early');
      if (family !== 'scalar') length = bytes.readUIntBE(at, head[1]);
      at += head[1];
    }
    if (length > bytes.length - at) throw malformed('a length reaches past its end');
    lacking[lacking.length - 1]--;
    if (family === 'array' || family === 'map') {
      const values = family === 'map' ? 2 * length : length;
      parts += values;
      if (parts > PARTS_MAX) throw new HttpError(413, 'BAD_REQUEST', `the body has more than ${PARTS_MAX} elements`);
      if (lacking.push(values) > DEPTH_MAX) throw malformed(`it is nested ${DEPTH_MAX} deep or more`);
    } else {
      // Decoded leniently, different keys would become the same one.
      if (family === 'text' && !isText(bytes, at, at + length)) throw malformed('a string is not UTF-8');
      at += length;
    }
    while (lacking.at(-1) === 0) lacking.pop();
  }
  if (at < bytes.length) throw malformed('bytes follow its end');
}

function isText(bytes: Buffer, start: number, end: number): boolean {
  let at = start;
  // For a short string, this loop costs less than the call that it mostly saves.
  if (end - start <= 128) while (at < end && bytes[at] < 0x80) at++;
  return at === end || isUtf8(bytes.subarray(at, end));
}
