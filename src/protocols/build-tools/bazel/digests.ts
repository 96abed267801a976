// Finds the blobs that Bazel's protobuf messages refer to. Field numbers are those of the Remote Execution API, v2.
import { HASH_PATTERN } from './blobs.js';

const [VARINT, FIXED_64, BYTES, FIXED_32] = [0, 1, 2, 5];
const VARINT_BYTES_MAX = 10;

const ACTION_RESULT = { file: 2, directory: 3, stdout: 6, stderr: 8 };
const OUTPUT_FILE_DIGEST = 2;
const OUTPUT_DIRECTORY_TREE = 3;
const TREE = { root: 1, child: 2 };
const DIRECTORY_FILE = 1;
const FILE_NODE_DIGEST = 2;
const DIGEST = { hash: 1, size: 2 };

export class MalformedError extends Error {}

export interface Digest {
  hash: string;
  size: number;
  /** The blob is a Tree, which refers to more blobs. */
  isTree: boolean;
}

/** The varint and length-delimited fields of one message. */
function* fieldsOf(message: Uint8Array): Generator<[field: number, value: number | Uint8Array]> {
  let offset = 0;
  const take = (length: number): Uint8Array => {
    if (length > message.length - offset) throw new MalformedError('a field runs past the end');
    offset += length;
    return message.subarray(offset - length, offset);
  };
  const varint = (): number => {
    let value = 0;
    for (let index = 0; index < VARINT_BYTES_MAX && offset < message.length; index++) {
      const byte = message[offset++];
      value += (byte & 0x7f) * 128 ** index;
      if (byte < 0x80) return value;
    }
    throw new MalformedError('a number has no end');
  };
  while (offset < message.length) {
    const tag = varint();
    const [field, type] = [Math.floor(tag / 8), tag % 8];
    if (field === 0) throw new MalformedError('a field has the number 0');
    if (type === VARINT) yield [field, varint()];
    else if (type === BYTES) yield [field, take(varint())];
    else if (type === FIXED_64 || type === FIXED_32) take(type === FIXED_64 ? 8 : 4);
    else throw new MalformedError(`a field has the wire type ${type}`);
  }
}

function* partsOf(message: Uint8Array, wanted: readonly number[]): Generator<[field: number, part: Uint8Array]> {
  for (const [field, value] of fieldsOf(message)) {
    if (!wanted.includes(field)) continue;
    if (typeof value === 'number') throw new MalformedError(`field ${field} is a number`);
    yield [field, value];
  }
}

function digestOf(message: Uint8Array, isTree = false): Digest {
  const digest = { hash: '', size: 0, isTree };
  for (const [field, value] of fieldsOf(message)) {
    if (field === DIGEST.size && typeof value === 'number') digest.size = value;
    if (field === DIGEST.hash && typeof value !== 'number') digest.hash = Buffer.from(value).toString('latin1');
  }
  if (!HASH_PATTERN.test(digest.hash)) throw new MalformedError('a digest has no valid hash');
  return digest;
}

function digestIn(message: Uint8Array, field: number, isTree = false): Digest {
  let last: Uint8Array | undefined;
  for (const [, part] of partsOf(message, [field])) last = part;
  if (!last) throw new MalformedError('an output has no digest');
  return digestOf(last, isTree);
}

/** Throws a `MalformedError`. */
export function* digestsOfAction(actionResult: Uint8Array): Generator<Digest> {
  for (const [field, part] of partsOf(actionResult, Object.values(ACTION_RESULT))) {
    if (field === ACTION_RESULT.file) yield digestIn(part, OUTPUT_FILE_DIGEST);
    else if (field === ACTION_RESULT.directory) yield digestIn(part, OUTPUT_DIRECTORY_TREE, true);
    else if (part.length > 0) yield digestOf(part);
  }
}

/** Throws a `MalformedError`. */
export function* digestsOfTree(tree: Uint8Array): Generator<Digest> {
  for (const [, directory] of partsOf(tree, Object.values(TREE))) {
    for (const [, file] of partsOf(directory, [DIRECTORY_FILE])) yield digestIn(file, FILE_NODE_DIGEST);
  }
}
