// What comes before the data in an entry of Buck's binary protocol: a length, the rule keys, the metadata and a CRC-32.
import { badRequest } from '../../../net/http/errors.js';
import { Cursor, int32 } from './bytes.js';

export const LENGTH_BYTES = 4;
export const CRC_BYTES = 4;
/** For an entry's head and for a Thrift struct, which are held in memory. */
export const HEAD_BYTES_MAX = 1024 * 1024;
export const ENTRY_KEYS_MAX = 1000;
const PAIRS_MAX = 10_000;
const NAME_BYTES_MAX = 65_535;
/** Buck's own are hex. */
const KEY_PATTERN = /^[\w-]{1,128}$/;

export interface EntryHead {
  keys: string[];
  pairs: [name: string, value: string][];
}

export function checkKey(key: string | undefined): string {
  if (key === undefined || !KEY_PATTERN.test(key)) {
    throw badRequest('a rule key has 1 to 128 letters, digits, hyphens or underscores');
  }
  return key;
}

export function checkCount(count: number, countMax: number, what: string): number {
  if (count > countMax) throw badRequest(`${count} ${what} are more than the limit of ${countMax}`);
  return count;
}

export function parseHead(head: Buffer): EntryHead {
  const cursor = new Cursor(head.subarray(LENGTH_BYTES), "the entry's metadata");
  const name = (): string => fromJava(cursor.take(cursor.take(2).readUInt16BE()));
  const keys = Array.from({ length: checkCount(cursor.size32(), ENTRY_KEYS_MAX, 'rule keys') }, name);
  const pairs = Array.from(
    { length: checkCount(cursor.size32(), PAIRS_MAX, 'metadata pairs') },
    (): [string, string] => [name(), cursor.take(cursor.size32()).toString()],
  );
  cursor.take(CRC_BYTES);
  cursor.expectEnd();
  return { keys, pairs };
}

/** The checksum is left at zero, since it covers data that is still to come. */
export function formatHead({ keys, pairs }: EntryHead): Buffer {
  const parts = [int32(0), int32(checkCount(keys.length, ENTRY_KEYS_MAX, 'rule keys')), ...keys.map(toJava)];
  parts.push(int32(checkCount(pairs.length, PAIRS_MAX, 'metadata pairs')));
  for (const [name, value] of pairs) parts.push(toJava(name), int32(Buffer.byteLength(value)), Buffer.from(value));
  const head = Buffer.concat([...parts, int32(0)]);
  head.writeInt32BE(checkCount(head.length - LENGTH_BYTES, HEAD_BYTES_MAX, 'bytes of metadata'));
  return head;
}

/** Java's modified UTF-8 encodes each UTF-16 unit by itself, and NUL in two bytes. The length comes first. */
function toJava(text: string): Buffer {
  const bytes = [0, 0];
  for (let index = 0; index < text.length; index++) {
    const unit = text.charCodeAt(index);
    if (unit > 0 && unit < 0x80) bytes.push(unit);
    else if (unit < 0x800) bytes.push(0xc0 | (unit >> 6), 0x80 | (unit & 63));
    else bytes.push(0xe0 | (unit >> 12), 0x80 | ((unit >> 6) & 63), 0x80 | (unit & 63));
  }
  const result = Buffer.from(bytes);
  result.writeUInt16BE(checkCount(bytes.length - 2, NAME_BYTES_MAX, 'bytes in a metadata name'));
  return result;
}

function fromJava(bytes: Buffer): string {
  return bytes
    .toString('latin1')
    .replace(/[\xc0-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf7][\x80-\xbf]{3}/g, (match) => {
      const sequence = Buffer.from(match, 'latin1');
      // Java never writes four bytes, but a client that takes this for UTF-8 does.
      if (sequence.length === 4) return sequence.toString();
      const [first, ...rest] = sequence;
      return String.fromCharCode(rest.reduce((unit, byte) => (unit << 6) | (byte & 63), first & 31));
    });
}
