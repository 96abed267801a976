// How the results of a batch are written, as JSON or as MessagePack.

import { type ByteWriter, Phrase } from '../../base/bytes.js';
import type { IdList } from '../../base/id-list.js';
import { hasTags } from '../../kv/metadata.js';
import type { Hit } from '../../kv/types.js';
import { NEGOTIATED } from '../../net/http/accept.js';
import { JSON_HEADERS } from '../../net/http/reply.js';
import type { Request } from '../../net/http/route.js';
import { acceptsMsgpack, MSGPACK_HEADERS, pack } from './batch-msgpack.js';
import { labelsOf } from './entry-type.js';
import { byOrigin, byOwners, expiresAt, lastUpdated, wholeTtlMs, writeEntryFields } from './envelope.js';

const MINIMAL = /\breturn=minimal\b/i;
const WITH_ORIGIN = /(?:^|,)\s*origin\s*(?:$|,)/i;
const [COMMA, CLOSING_BRACE] = Buffer.from(',}');
const VALUE_END = Buffer.from('",').readUInt16BE();
/** First bytes in MessagePack. A map and a short text add their length. */
const [MAP, SHORT_TEXT, BYTES_32, UINT_32, UINT_64, TEXT_16, ARRAY_32] = [0x80, 0xa0, 0xc6, 0xce, 0xcf, 0xda, 0xdd];

export type ChangeFlag = 'stored' | 'deleted';

/** A reply is the opening, a result for each index in turn, and the ending. */
export interface BatchFormat {
  readonly headers: readonly string[];
  /** A generous guess at a result without its key and value. */
  readonly resultBytes: number;
  /** The room that a value of this size takes in a reply. */
  valueBytes(size: number): number;
  opening(out: ByteWriter, count: number): void;
  hit(out: ByteWriter, index: number, keys: IdList, hit: Hit): void;
  miss(out: ByteWriter, index: number, keys: IdList): void;
  changed(
    out: ByteWriter,
    index: number,
    key: string,
    flag: ChangeFlag,
    bytes: number,
    owners: readonly string[],
  ): void;
  failed(out: ByteWriter, index: number, result: object): void;
  readonly ending: Uint8Array;
}

export function formatChooser(nodeId: string): (headers: Request['headers']) => BatchFormat {
  const [json, full, minimal] = [jsonFormat(nodeId), msgpackFormat(nodeId, false), msgpackFormat(nodeId, true)];
  const minimalWithOrigin = msgpackFormat(nodeId, true, true);
  return (headers) => {
    if (!acceptsMsgpack(headers)) return json;
    const { prefer = '' } = headers;
    if (!MINIMAL.test(prefer)) return full;
    return WITH_ORIGIN.test(prefer) ? minimalWithOrigin : minimal;
  };
}

function jsonFormat(nodeId: string): BatchFormat {
  const [opening, firstKey, nextKey] = ['{"results":[', '{"key":', ',{"key":'].map((text) => new Phrase(text));
  const [empty, value] = [',"found":true,', ',"found":true,"value":"'].map((text) => new Phrase(text));
  const [absent, size] = [',"found":false}', ',"bytes":'].map((text) => new Phrase(text));
  const flags = { stored: new Phrase(',"stored":true'), deleted: new Phrase(',"deleted":true') };
  const ownersField = byOwners((ownerIds) => new Phrase(`,"owners":${JSON.stringify(ownerIds)}}`));
  function beginRead(out: ByteWriter, index: number, keys: IdList): void {
    const start = keys.starts[index];
    const end = keys.ends[index];
    out.phrase(index === 0 ? firstKey : nextKey);
    // A key that came as bytes stands between its quotes.
    if (end > start) out.bytes(keys.source, start - 1, end - start + 2);
    else out.jsonString(keys.key(index));
  }
  return {
    headers: [...JSON_HEADERS, ...NEGOTIATED],
    resultBytes: 256,
    valueBytes: (bytes) => Math.ceil(bytes / 3) * 4,
    opening: (out) => out.phrase(opening),
    hit(out, index, keys, hit) {
      beginRead(out, index, keys);
      if (hit.size === 0) out.phrase(empty);
      else {
        out.phrase(value);
        out.base64(hit.bytes as Uint8Array, hit.at, hit.size);
        out.u16(VALUE_END);
      }
      writeEntryFields(out, hit);
      out.u8(CLOSING_BRACE);
    },
    miss(out, index, keys) {
      beginRead(out, index, keys);
      out.phrase(absent);
    },
    changed(out, index, key, flag, bytes, ownerIds) {
      out.phrase(index === 0 ? firstKey : nextKey);
      out.jsonString(key);
      out.phrase(flags[flag]);
      if (bytes > 0) {
        out.phrase(size);
        out.decimal(bytes);
      }
      out.phrase(ownersField(ownerIds));
    },
    failed(out, index, result) {
      if (index > 0) out.u8(COMMA);
      out.text(JSON.stringify(result));
    },
    ending: Buffer.from(`],"node":${JSON.stringify(nodeId)}}`),
  };
}

/** msgpackr packs what is the same for many results. The rest is written in place, with no object for each. */
function msgpackFormat(nodeId: string, minimal: boolean, addsOrigin = false): BatchFormat {
  const packed = (...parts: unknown[]): Buffer => Buffer.concat(parts.map(pack));
  const [results, key, value, size] = ['results', 'key', 'value', 'bytes'].map((name) => packed(name));
  const [version, ttl, expiry, tags] = ['version', 'ttl_ms', 'expires_at', 'tags'].map((name) => packed(name));
  const [found, absent, hashType] = [packed('found', true), packed('found', false), packed('type', 'hash')];
  const flags = { stored: packed('stored', true), deleted: packed('deleted', true) };
  const originField = byOrigin((origin) => packed('origin', origin, ...(minimal ? [] : ['last_updated'])));
  const ownersField = byOwners((ownerIds) => packed('owners', ownerIds));
  /** `fields` leaves out the key. */
  function begin(out: ByteWriter, fields: number, keyText: string): void {
    out.u8(MAP + fields + (minimal ? 0 : 1));
    if (minimal) return;
    const bytes = Buffer.byteLength(keyText);
    out.bytes(key);
    if (bytes > 0xffff) out.bytes(pack(keyText));
    else {
      out.u8(TEXT_16);
      out.u16(bytes);
      out.text(keyText, bytes);
    }
  }
  return {
    headers: MSGPACK_HEADERS,
    resultBytes: minimal && !addsOrigin ? 64 : 224,
    valueBytes: (bytes) => bytes,
    opening(out, count) {
      out.u8(MAP + 2);
      out.bytes(results);
      out.u8(ARRAY_32);
      out.u32(count);
    },
    hit(out, index, keys, hit) {
      const expiryFields = hit.ttlMs === 0 ? 0 : minimal ? 1 : 2;
      const labels = hasTags(hit.meta) ? labelsOf(hit.meta) : undefined;
      const optionalFields =
        (hit.size > 0 ? 1 : 0) + expiryFields + (labels?.tags.length ? 1 : 0) + (labels?.type ? 1 : 0);
      begin(out, (addsOrigin ? 3 : minimal ? 2 : 5) + optionalFields, minimal ? '' : keys.key(index));
      out.bytes(found);
      if (hit.size > 0) {
        out.bytes(value);
        out.u8(BYTES_32);
        out.u32(hit.size);
        out.bytes(hit.bytes as Uint8Array, hit.at, hit.size);
      }
      writeInteger(out, version, hit.version);
      if (hit.ttlMs > 0) writeInteger(out, ttl, wholeTtlMs(hit.ttlMs));
      if (labels?.tags.length) {
        out.bytes(tags);
        out.bytes(pack(labels.tags));
      }
      if (labels?.type) out.bytes(hashType);
      if (addsOrigin) out.bytes(originField(hit.origin));
      if (minimal) return;
      if (hit.ttlMs > 0) writeTime(out, expiry, expiresAt(hit.ttlMs));
      writeTime(out, originField(hit.origin), lastUpdated(hit.version));
      out.bytes(ownersField(hit.ownerIds));
    },
    miss(out, index, keys) {
      begin(out, 1, minimal ? '' : keys.key(index));
      out.bytes(absent);
    },
    changed(out, _index, keyText, flag, bytes, ownerIds) {
      begin(out, minimal ? 1 : bytes > 0 ? 3 : 2, keyText);
      out.bytes(flags[flag]);
      if (minimal) return;
      if (bytes > 0) writeInteger(out, size, bytes);
      out.bytes(ownersField(ownerIds));
    },
    failed: (out, _index, result) => out.bytes(pack(result)),
    ending: packed('node', nodeId),
  };
}

/** Never as a float, which a typed reader refuses. */
function writeInteger(out: ByteWriter, name: Uint8Array, number: number): void {
  out.bytes(name);
  out.u8(number < 2 ** 32 ? UINT_32 : UINT_64);
  if (number >= 2 ** 32) out.u32(Math.floor(number / 2 ** 32));
  out.u32(number >>> 0);
}

function writeTime(out: ByteWriter, name: Uint8Array, time: Uint8Array): void {
  out.bytes(name);
  out.u8(SHORT_TEXT + time.length);
  out.bytes(time);
}
