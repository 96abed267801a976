// An entry is a string of bytes, unless its type says that it is a hash.

import { InvalidError, TooLargeError } from '../../base/errors.js';
import { isHash, userTags } from '../../kv/hash.js';
import { hashOfJson } from '../../kv/hash-json.js';
import { decodeMetadata } from '../../kv/metadata.js';
import type { KeyWrite } from '../../kv/service.js';

const UNKNOWN_TYPE = new InvalidError('the type must be string or hash');

/** What callers see of an entry's metadata. */
export function labelsOf(meta: Uint8Array | undefined): { tags: readonly string[]; type: 'hash' | undefined } {
  const { tags } = decodeMetadata(meta);
  return { tags: userTags(tags), type: isHash(tags) ? 'hash' : undefined };
}

/** Gives a write the type that its caller named. Throws an `InvalidError`. */
export function setType(write: KeyWrite, type: string, valueBytesMax: number): void {
  if (type === '' || type === 'string') return;
  if (type !== 'hash') throw UNKNOWN_TYPE;
  const hash = hashOfJson(write.value as Uint8Array);
  if (hash.length > valueBytesMax) {
    throw new TooLargeError(`the hash takes ${hash.length} bytes as it is stored, and the limit is ${valueBytesMax}`);
  }
  write.value = hash;
  write.isHash = true;
}
