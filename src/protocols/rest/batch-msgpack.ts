// MessagePack for the batch routes. Requests are checked before they are unpacked, since msgpackr has no limits.
import { isUtf8 } from 'node:buffer';
import { isNativeAccelerationEnabled, Packr, Unpackr } from 'msgpackr';
import { NEGOTIATED, preference } from '../../net/http/accept.js';
import { badRequest, HttpError } from '../../net/http/errors.js';
import type { Request } from '../../net/http/route.js';

export const MSGPACK_HEADERS: readonly string[] = ['Content-Type', 'application/msgpack', ...NEGOTIATED];
const MSGPACK = /^application\/(?:x-|vnd\.)?msgpack\s*(?:$|[,;])/i;
const prefersMsgpack = preference(
  ['application/msgpack', 'application/x-msgpack', 'application/vnd.msgpack'],
  'application/json',
);
const DEPTH_MAX = 16;
/** The largest batch has about 90,000 parts, and its tags. */
const PARTS_MAX = 200_000;

const BOM = Buffer.from('\ufeff');
/** Without its native addon, msgpackr drops the byte-order mark from the start of a text that is longer than this. */
const BOM_KEPT_BYTES = isNativeAccelerationEnabled ? Number.POSITIVE_INFINITY : 64;

/** Where a text's head begins, and where its own bytes do. */
interface TextPlace {
  headAt: number;
  at: number;
  length: number;
}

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

export const sendsMsgpack = (headers: Request['headers']): boolean => MSGPACK.test(headers['content-type'] ?? '');
export const acceptsMsgpack = (headers: Request['headers']): boolean => prefersMsgpack(headers.accept);

export const pack = (value: unknown): Buffer => packr.pack(value);

/** The first byte of an array, a text or bytes, and a length of 32 bits. */
function longHead(first: number, length: number): Buffer {
  const head = Buffer.alloc(5, first);
  head.writeUInt32BE(length, 1);
  return head;
}

export function parseMsgpack(body: Uint8Array): unknown {
  const bytes = Buffer.from(body.buffer, body.byteOffset, body.length);
  const withBom = checkShape(bytes);
  try {
    return unpackr.unpack(withBom.length === 0 ? bytes : withSpareBoms(bytes, withBom));
  } catch {
    throw malformed('a key of a map is not text');
  }
}

function malformed(reason: string): HttpError {
  return badRequest(`the body is not valid MessagePack: ${reason}`);
}

/** Gives each of these texts a second byte-order mark to lose, so that no value changes and no key becomes another. */
function withSpareBoms(bytes: Buffer, withBom: readonly TextPlace[]): Buffer {
  const pieces = withBom.flatMap(({ headAt, length }, index) => [
    bytes.subarray(withBom[index - 1]?.at ?? 0, headAt),
    longHead(0xdb, BOM.length + length),
    BOM,
  ]);
  return Buffer.concat([...pieces, bytes.subarray(withBom[withBom.length - 1].at)]);
}

/** Gives the texts that would lose a byte-order mark. */
function checkShape(bytes: Buffer): TextPlace[] {
  const withBom: TextPlace[] = [];
  /** How many values each open array or map still lacks. The first stands for the body. */
  const lacking = [1];
  let at = 0;
  let parts = 0;
  while (lacking.length > 0) {
    if (at >= bytes.length) throw malformed('it ends too early');
    const headAt = at;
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
      // If bad bytes were replaced, two different keys could become the same one.
      if (family === 'text' && !isText(bytes, at, at + length)) throw malformed('a string is not UTF-8');
      if (length > BOM_KEPT_BYTES && family === 'text' && BOM.compare(bytes, at, at + BOM.length) === 0) {
        withBom.push({ headAt, at, length });
      }
      at += length;
    }
    while (lacking.at(-1) === 0) lacking.pop();
  }
  if (at < bytes.length) throw malformed('bytes follow its end');
  return withBom;
}

function isText(bytes: Buffer, start: number, end: number): boolean {
  let at = start;
  // For a short string, this loop costs less than the call that it mostly saves.
  if (end - start <= 128) while (at < end && bytes[at] < 0x80) at++;
  return at === end || isUtf8(bytes.subarray(at, end));
}
