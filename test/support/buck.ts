// A Buck client's requests and what it checks in the replies. Apache's thrift package does all the Thrift encoding.
import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import thrift from 'thrift';
import { expect } from 'vitest';
import type { Answer, RequestOptions } from './request.js';

const { Type } = thrift.Thrift;
const PROTOCOLS = { compact: thrift.TCompactProtocol, binary: thrift.TBinaryProtocol };
export type Send = (path: string, options?: RequestOptions) => Promise<Answer>;

export const md5Of = (data) => createHash('md5').update(data).digest('hex');
export function i32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value);
  return bytes;
}

/** A number is an i32, a bigint an i64, and a plain object a struct by field id. */
function typeOf(value) {
  const scalars = { boolean: Type.BOOL, number: Type.I32, bigint: Type.I64, string: Type.STRING };
  return scalars[typeof value] ?? (Array.isArray(value) ? Type.LIST : value instanceof Map ? Type.MAP : Type.STRUCT);
}

function write(protocol, value) {
  const type = typeOf(value);
  if (type === Type.BOOL) protocol.writeBool(value);
  else if (type === Type.I32) protocol.writeI32(value);
  else if (type === Type.I64) protocol.writeI64(Number(value));
  else if (type === Type.STRING) protocol.writeString(value);
  else if (type === Type.LIST) {
    protocol.writeListBegin(typeOf(value[0]), value.length);
    for (const item of value) write(protocol, item);
  } else if (type === Type.MAP) {
    protocol.writeMapBegin(Type.STRING, Type.STRING, value.size);
    for (const text of [...value].flat()) protocol.writeString(text);
  } else {
    protocol.writeStructBegin('');
    for (const [id, field] of Object.entries(value)) {
      protocol.writeFieldBegin('', typeOf(field), Number(id));
      write(protocol, field);
    }
    protocol.writeFieldStop();
    protocol.writeStructEnd();
  }
}

function read(protocol, type) {
  if (type === Type.BOOL) return protocol.readBool();
  if (type === Type.I32) return protocol.readI32();
  if (type === Type.I64) return BigInt(protocol.readI64().toNumber());
  if (type === Type.STRING) return protocol.readString();
  if (type === Type.LIST) {
    const { etype, size } = protocol.readListBegin();
    return Array.from({ length: size }, () => read(protocol, etype));
  }
  if (type === Type.MAP) {
    const { ktype, vtype, size } = protocol.readMapBegin();
    return new Map(Array.from({ length: size }, () => [read(protocol, ktype), read(protocol, vtype)]));
  }
  const struct = {};
  protocol.readStructBegin();
  for (let field = protocol.readFieldBegin(); field.ftype !== Type.STOP; field = protocol.readFieldBegin()) {
    struct[field.fid] = read(protocol, field.ftype);
  }
  protocol.readStructEnd();
  return struct;
}

export function toThrift(struct: object, encoding = 'compact'): Buffer {
  let bytes: Buffer;
  const transport = new thrift.TBufferedTransport(undefined, (flushed) => (bytes = flushed));
  write(new PROTOCOLS[encoding](transport), struct);
  transport.flush();
  return bytes;
}

export function fromThrift(bytes: Buffer, encoding = 'compact') {
  return read(new PROTOCOLS[encoding](new thrift.TFramedTransport(bytes)), Type.STRUCT);
}

export function splitHybrid(body: Buffer, encoding: string) {
  let offset = 4 + body.readInt32BE();
  const struct = fromThrift(body.subarray(4, offset), encoding);
  const payloads: Buffer[] = (struct[100] ?? []).map((info) => {
    offset += Number(info[1]);
    return body.subarray(offset - Number(info[1]), offset);
  });
  expect(offset).toBe(body.length);
  return { struct, payloads };
}

export const ruleKeys = (keys: string[]) => keys.map((key) => ({ 1: key }));

export function thriftClient(send: Send, encoding = 'compact', extraHeaders = {}) {
  async function call(request: object, data: Buffer = Buffer.alloc(0)) {
    const bytes = toThrift({ 2: 'build-id', ...request }, encoding);
    const own = { 'content-type': 'application/x-hybrid-thrift-binary', 'x-thrift-protocol': encoding };
    const body = Buffer.concat([i32(bytes.length), bytes, data]);
    const answer = await send('/hybrid_thrift', { headers: { ...own, ...extraHeaders }, body });
    if (answer.status !== 200) throw new Error(`${answer.status} ${answer.json.error}`);
    expect(answer.headers).toMatchObject(own);
    const reply = splitHybrid(answer.body, encoding);
    if (reply.struct[1] !== true) throw new Error(`failed: ${reply.struct[2]}`);
    return reply;
  }
  return {
    call,
    store(keys: string[], data: Buffer, fields = {}, size = data.length) {
      const metadata = { 1: ruleKeys(keys), 2: new Map(), 7: md5Of(data), ...fields };
      return call({ 1: 101, 100: [{ 1: BigInt(size) }], 102: { 1: metadata } }, data);
    },
    async fetch(key: string) {
      const { struct, payloads } = await call({ 1: 100, 101: { 1: { 1: key }, 2: '', 4: false } });
      if (!struct[101][1]) return undefined;
      expect(struct[101][2][7]).toBe(md5Of(payloads[0]));
      return { metadata: struct[101][2], md5: md5Of(payloads[0]) };
    },
    /** For each key the MD5 of its data, or the type of its result. */
    async multiFetch(keys: string[]) {
      const { struct, payloads } = await call({ 1: 102, 103: { 1: ruleKeys(keys) } });
      const hits = struct[103][1].filter((result) => result[1] === 100);
      expect(hits.map((hit) => hit[2][7])).toEqual(payloads.map(md5Of));
      return struct[103][1].map((result) => result[2]?.[7] ?? result[1]);
    },
    async contains(keys: string[]) {
      return (await call({ 1: 107, 107: { 1: ruleKeys(keys) } })).struct[107][1].map((result) => result[1] === 0);
    },
    async delete(keys: string[]) {
      expect((await call({ 1: 105, 105: { 1: ruleKeys(keys) } })).struct[105]).toEqual({});
    },
  };
}

const str = (text: string | Buffer) => Buffer.concat([i32(Buffer.byteLength(text)).subarray(2), Buffer.from(text)]);
export const keyList = (keys: string[]) => Buffer.concat([i32(keys.length), ...keys.map(str)]);

/** What a binary GET returns. A PUT sends `keyList` and then this. */
export function binaryEntry(keys: string[], data: Buffer, pairs: [string | Buffer, string][] = []): Buffer {
  const map = pairs.flatMap(([name, value]) => [str(name), i32(Buffer.byteLength(value)), Buffer.from(value)]);
  const metadata = Buffer.concat([keyList(keys), i32(pairs.length), ...map]);
  return Buffer.concat([
    i32(metadata.length + 4),
    metadata,
    i32(crc32(Buffer.concat([metadata, data])) | 0).reverse(),
    data,
  ]);
}
