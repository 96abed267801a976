import { badRequest } from '../../../../net/http/errors.js';
import { Cursor } from '../bytes.js';
import { type Encoding, WireReader, type WireType, WireWriter } from './wire.js';

const DEPTH_MAX = 32;
/** A value can be one byte on the wire and many in memory, so the length of a struct alone is no bound. */
const VALUES_MAX = 50_000;
const FIXED_BYTES = { i8: 1, double: 8, uuid: 16 };

/** A `map` is from strings to strings. A list in brackets is of what the brackets hold. */
type Shape = 'i32' | 'i64' | 'string' | 'map' | readonly [Shape] | Struct;
/** Each field's id and shape, by name, in the order of the ids. */
export type Struct = { readonly [name: string]: readonly [id: number, shape: Shape | 'bool'] };

/** Every field of a struct is optional. */
export type ValueOf<S> = S extends 'bool'
  ? boolean
  : S extends 'i32' | 'i64'
    ? number
    : S extends 'string'
      ? string
      : S extends 'map'
        ? [string, string][]
        : S extends readonly [infer Item]
          ? ValueOf<Item>[]
          : { -readonly [Name in keyof S]?: S[Name] extends readonly [number, infer Field] ? ValueOf<Field> : never };

const isList = (shape: Shape | 'bool'): shape is readonly [Shape] => Array.isArray(shape);

function wireTypeOf(shape: Shape | 'bool'): WireType {
  if (typeof shape === 'string') return shape;
  return isList(shape) ? 'list' : 'struct';
}

/** Skips the fields that `struct` lacks. Whatever the bytes are, it returns or throws a 400. */
export function decode<S extends Struct>(struct: S, bytes: Buffer, encoding: Encoding): ValueOf<S> {
  const wire = new WireReader(new Cursor(bytes, 'the Thrift struct'), encoding);
  let values = 0;

  /** With no shape, the value is passed over. */
  function read(type: WireType, shape: Shape | 'bool' | undefined, depth: number): unknown {
    if (depth > DEPTH_MAX) throw badRequest(`a Thrift struct is limited to ${DEPTH_MAX} levels`);
    if (++values > VALUES_MAX) throw badRequest(`a Thrift struct is limited to ${VALUES_MAX} values`);
    if (shape && wireTypeOf(shape) !== type) throw badRequest(`found a Thrift ${type} for a ${wireTypeOf(shape)}`);
    switch (type) {
      case 'bool':
        return wire.bool();
      case 'i16':
      case 'i32':
      case 'i64':
        return wire.integer(type);
      case 'string':
        return wire.bytes().toString();
      case 'list':
      case 'set': {
        const { size, item } = wire.list();
        const items = [];
        while (items.length < size) items.push(read(item, shape && isList(shape) ? shape[0] : undefined, depth + 1));
        return items;
      }
      case 'map': {
        const { size, key, value } = wire.map();
        const text = shape && 'string';
        const pairs = [];
        while (pairs.length < size) pairs.push([read(key, text, depth + 1), read(value, text, depth + 1)]);
        return pairs;
      }
      case 'struct':
        return readStruct(Object.entries((shape ?? {}) as Struct), depth + 1);
      default:
        return wire.cursor.take(FIXED_BYTES[type]);
    }
  }

  function readStruct(known: [string, Struct[string]][], depth: number): object {
    const result: Record<string, unknown> = {};
    for (let field = wire.field(0); field; field = wire.field(field.id)) {
      const { id, type } = field;
      const match = known.find(([, [knownId, shape]]) => knownId === id && wireTypeOf(shape) === type);
      const value = read(type, match?.[1][1], depth);
      if (match) result[match[0]] = value;
    }
    return result;
  }

  const result = read('struct', struct, 0);
  wire.cursor.expectEnd();
  return result as ValueOf<S>;
}

export function encode<S extends Struct>(struct: S, value: ValueOf<S>, encoding: Encoding): Buffer {
  const wire = new WireWriter(encoding);
  write(wire, struct, value);
  return wire.finish();
}

function write(wire: WireWriter, shape: Shape, value: unknown): void {
  if (shape === 'i32' || shape === 'i64') {
    wire.integer(shape, value as number);
  } else if (shape === 'string') {
    wire.string(value as string);
  } else if (shape === 'map') {
    const pairs = value as [string, string][];
    wire.stringMap(pairs.length);
    for (const text of pairs.flat()) wire.string(text);
  } else if (isList(shape)) {
    const items = value as unknown[];
    wire.list(items.length, wireTypeOf(shape[0]));
    for (const item of items) write(wire, shape[0], item);
  } else {
    writeStruct(wire, shape, value as Record<string, unknown>);
  }
}

function writeStruct(wire: WireWriter, struct: Struct, values: Record<string, unknown>): void {
  let previousId = 0;
  for (const [name, [id, shape]] of Object.entries(struct)) {
    if (values[name] === undefined) continue;
    if (shape === 'bool') {
      wire.boolField(id, previousId, values[name] === true);
    } else {
      wire.field(id, previousId, wireTypeOf(shape));
      write(wire, shape, values[name]);
    }
    previousId = id;
  }
  wire.endStruct();
}
