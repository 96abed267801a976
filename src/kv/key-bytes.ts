// Redis's keys and field names are any bytes, while keys and JSON's names are text. This pairs the two one to one.
//
// UTF-8 stands for itself. A byte that is not UTF-8 becomes the private-use character U+EF00 + byte, and the text around
// it stays, so that prefixes still match. The bytes of a text that is such an escaped form have lost their own name
// to it, and are escaped in turn. Any other text that holds these characters stands for itself.

import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../base/bytes.js';
import { isBlank } from './rules.js';

const FIRST_ESCAPE = 0xef00;
/** Stands for no bytes at all. */
const EMPTY = '\ueeff';
const ESCAPE = /[\ueeff-\uefff]/;
/** In bytes read as Latin-1: a run of ASCII, a well-formed longer character, or any one byte. */
const CHARACTERS =
  /[^\x80-\xff]+|[\xc2-\xdf][\x80-\xbf]|(?:\xe0[\xa0-\xbf]|\xed[\x80-\x9f]|[\xe1-\xec\xee\xef][\x80-\xbf])[\x80-\xbf]|(?:\xf0[\x90-\xbf]|\xf4[\x80-\x8f]|[\xf1-\xf3][\x80-\xbf])[\x80-\xbf]{2}|[\x80-\xff]/g;

/** Says which well-formed texts cannot be used as they are. */
type IsBarred = (text: string) => boolean;
const noneBarred: IsBarred = () => false;

/** An empty or blank key is escaped whole. The result may be longer than a key may be. */
export const keyOfBytes = (bytes: Uint8Array): string => encode(asBuffer(bytes), isBlank);
export const bytesOfKey = (key: string): Buffer => unescaped(key, isBlank) ?? Buffer.from(key);

/** The same for a name in a JSON object, which may be empty or blank. */
export const nameOfBytes = (bytes: Uint8Array): string => encode(asBuffer(bytes), noneBarred);
export const bytesOfName = (name: string): Buffer => unescaped(name, noneBarred) ?? Buffer.from(name);

function encode(bytes: Buffer, isBarred: IsBarred): string {
  const text = bytes.toString();
  if (isBarred(text)) return escapeEach(bytes.toString('latin1')) || EMPTY;
  // Decoding leaves U+FFFD for whatever is not UTF-8.
  const isText = !text.includes('\ufffd') || isUtf8(bytes);
  if (isText && unescaped(text, isBarred) === undefined) return text;
  return bytes.toString('latin1').replace(CHARACTERS, (raw) => {
    if (raw.charCodeAt(0) < 0x80) return raw;
    const character = Buffer.from(raw, 'latin1').toString();
    return raw.length === 1 || ESCAPE.test(character) ? escapeEach(raw) : character;
  });
}

function escapeEach(latin1: string): string {
  return latin1.replace(/./gs, (byte) => String.fromCharCode(FIRST_ESCAPE + byte.charCodeAt(0)));
}

/** The bytes whose escaped form this is, if any. They hold at most a third of its escapes, so the recursion is shallow. */
function unescaped(text: string, isBarred: IsBarred): Buffer | undefined {
  if (!ESCAPE.test(text)) return undefined;
  const latin1 = text.replace(/[\ueeff-\uefff]|[^\ueeff-\uefff]+/g, (part) => {
    if (!ESCAPE.test(part)) return Buffer.from(part).toString('latin1');
    return part === EMPTY ? '' : String.fromCharCode(part.charCodeAt(0) - FIRST_ESCAPE);
  });
  const bytes = Buffer.from(latin1, 'latin1');
  return encode(bytes, isBarred) === text ? bytes : undefined;
}
