import { isAnyArrayBuffer, isPromise, isUint8Array } from 'node:util/types';
import { Packr } from 'msgpackr';
import { badRequest, ShoalError } from './errors.js';
import type { Monitor } from './monitor.js';

/** How many parts of a value are searched for one that JSON has emptied. */
const PARTS_SEARCHED_MAX = 1000;

export interface Codec<In, Out> {
  /** A string is stored as UTF-8. */
  encode(value: In, monitor: Monitor): Buffer | string;
  /** `text` is the bytes as UTF-8, if that is at hand. The result shares no memory with `bytes`. */
  decode(bytes: Buffer, key: string, text?: string): Out;
}

/** The type of a built-in object whose contents JSON cannot see, such as a Map. */
function opaqueType(value: object): string | undefined {
  if (Array.isArray(value) || 'toJSON' in value || ArrayBuffer.isView(value)) return undefined;
  const type = Object.prototype.toString.call(value).slice(8, -1);
  return type !== 'Object' && JSON.stringify(value) === '{}' ? type : undefined;
}

/** Refuses a value that would be lost whole, and warns of one that loses a part. */
function checkForLoss(value: unknown, monitor: Monitor): void {
  const parts = [value];
  for (const part of parts) {
    if (typeof part !== 'object' || part === null) continue;
    const type = opaqueType(part);
    if (type && part === value) throw badRequest(`JSON would store this ${type} as {}; use client.msgpack`);
    if (type) monitor.warn(`JSON stores each ${type} inside a value as {}; use client.msgpack`);
    if ('toJSON' in part || ArrayBuffer.isView(part)) continue;
    for (const inner of Array.isArray(part) ? part : Object.values(part)) {
      if (parts.length === PARTS_SEARCHED_MAX) break;
      if (typeof inner === 'object') parts.push(inner);
    }
  }
}

export const JSON_CODEC: Codec<unknown, unknown> = {
  encode(value, monitor) {
    if (typeof value === 'object' && (ArrayBuffer.isView(value) || isAnyArrayBuffer(value))) {
      throw badRequest('store bytes through client.bytes, not as JSON');
    }
    let json: string | undefined;
    try {
      json = JSON.stringify(value);
    } catch (cause) {
      throw new ShoalError('BAD_REQUEST', `the value has no JSON form: ${cause}`, { cause });
    }
    if (json === undefined) throw badRequest(`a value of type ${typeof value} has no JSON form`);
    if (json.includes('{}')) checkForLoss(value, monitor);
    return json;
  },
  decode(bytes, key, text) {
    try {
      return JSON.parse(text ?? bytes.toString());
    } catch {
      const advice = 'read it through client.bytes, client.text or client.msgpack';
      throw new ShoalError('BAD_VALUE', `the value of ${JSON.stringify(key)} is not JSON; ${advice}`);
    }
  },
};

export const TEXT_CODEC: Codec<string, string> = {
  encode(value) {
    if (typeof value === 'string' && value.isWellFormed()) return value;
    throw badRequest('the value must be a string with no lone surrogate');
  },
  decode: (bytes, _key, text) => text ?? bytes.toString(),
};

/** Copies both ways: the caller may reuse its buffer at once, and a slice would keep a whole reply alive. */
export const BYTES_CODEC: Codec<Uint8Array | ArrayBuffer, Buffer> = {
  encode(value) {
    if (isUint8Array(value)) return Buffer.from(value);
    if (isAnyArrayBuffer(value)) return Buffer.from(new Uint8Array(value));
    throw badRequest('the value must be a Buffer, a Uint8Array or an ArrayBuffer');
  },
  decode: (bytes) => Buffer.from(bytes),
};

/** Neither MessagePack nor UTF-8 has this byte. Without it, the JSON `1` would be read as 49. */
const MSGPACK_PREFIX = Buffer.of(0xc1);
// Objects are packed as records, which is what tells them from Maps.
const packr = new Packr({ useRecords: true, moreTypes: true, useBigIntExtension: true, copyBuffers: true });

export const MSGPACK_CODEC: Codec<unknown, unknown> = {
  encode(value) {
    if (value === undefined || typeof value === 'function') throw badRequest(`a value cannot be ${typeof value}`);
    if (isPromise(value)) throw badRequest('the value is a Promise; await it');
    try {
      return Buffer.concat([MSGPACK_PREFIX, packr.pack(value)]);
    } catch (cause) {
      throw new ShoalError('BAD_REQUEST', `the value has no MessagePack form: ${cause}`, { cause });
    }
  },
  decode(bytes, key) {
    let cause: unknown;
    try {
      if (bytes[0] === MSGPACK_PREFIX[0]) return packr.unpack(bytes.subarray(1));
    } catch (error) {
      cause = error;
    }
    throw new ShoalError('BAD_VALUE', `the value of ${JSON.stringify(key)} was not stored by client.msgpack`, {
      cause,
    });
  },
};
