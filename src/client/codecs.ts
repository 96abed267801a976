import { badRequest, ShoalError } from './errors.js';

export interface Codec<In, Out> {
  /** A string is stored as UTF-8. */
  encode(value: In): Buffer | string;
  decode(bytes: Buffer, key: string): Out;
}

export const JSON_CODEC: Codec<unknown, unknown> = {
  encode(value) {
    if (ArrayBuffer.isView(value)) throw badRequest('store bytes through client.bytes, not as JSON');
    let json: string | undefined;
    try {
      json = JSON.stringify(value);
    } catch (cause) {
      throw new ShoalError('BAD_REQUEST', `the value has no JSON form: ${cause}`, { cause });
    }
    if (json === undefined) throw badRequest(`a value of type ${typeof value} has no JSON form`);
    return json;
  },
  decode(bytes, key) {
    try {
      return JSON.parse(bytes.toString());
    } catch {
      const advice = 'read it through client.bytes or client.text';
      throw new ShoalError('BAD_VALUE', `the value of ${JSON.stringify(key)} is not JSON; ${advice}`);
    }
  },
};

export const TEXT_CODEC: Codec<string, string> = {
  encode(value) {
    if (typeof value === 'string' && value.isWellFormed()) return value;
    throw badRequest('the value must be a string with no lone surrogate');
  },
  decode: (bytes) => bytes.toString(),
};

/** Copies both ways: the caller may reuse its buffer at once, and a slice would keep a whole reply alive. */
export const BYTES_CODEC: Codec<Uint8Array, Buffer> = {
  encode(value) {
    if (value instanceof Uint8Array) return Buffer.from(value);
    throw badRequest('the value must be a Buffer or a Uint8Array');
  },
  decode: (bytes) => Buffer.from(bytes),
};
