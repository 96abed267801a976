// How the results of a batch are written, as JSON or as MessagePack.

import type { Found } from '../../kv/types.js';
import type { ParsedRequest, Reply } from '../../net/http/operation.js';
import { JSON_HEADERS, jsonReply } from '../../net/http/reply.js';
import { acceptsMsgpack, integer, longHead, MSGPACK_HEADERS, pack } from './batch-msgpack.js';
import { base64Of, entryFields, expiresAt, lastUpdated, ownersJson, wholeTtlMs } from './envelope.js';

/** A multiple of three, so that the base64 of the pieces joins up. */
const PIECE_BYTES = 48 * 1024;
const MINIMAL = /\breturn=minimal\b/i;

export type Piece = string | Uint8Array;
export type ChangeFlag = 'stored' | 'deleted';
/** Called only if the format tells owners. */
export type OwnersOf = (key: string) => readonly string[];

export interface BatchFormat<Result = unknown> {
  readonly headers: readonly string[];
  /** The room that a value of this size takes in a reply. */
  valueBytes(size: number): number;
  read(key: string, found: Found | undefined, ownersOf: OwnersOf): Result;
  changed(key: string, flag: ChangeFlag, bytes: number, ownersOf: OwnersOf): Result;
  failed(key: string, flag: ChangeFlag, error: string, code: string): Result;
  reply(results: Result[]): Reply;
  /** A large reply is the opening, the pieces of each read, and the ending. */
  opening(count: number): Piece;
  readInPieces(index: number, key: string, found: Found | undefined, ownersOf: OwnersOf): Iterable<Piece>;
  readonly ending: Piece;
}

export function formatChooser(nodeId: string): (headers: ParsedRequest['headers']) => BatchFormat {
  const [json, full, minimal] = [jsonFormat(nodeId), msgpackFormat(nodeId, false), msgpackFormat(nodeId, true)];
  return (headers) => {
    if (!acceptsMsgpack(headers)) return json;
    return MINIMAL.test(headers.prefer ?? '') ? minimal : full;
  };
}

function jsonFormat(nodeId: string): BatchFormat<string> {
  const opening = '{"results":[';
  const ending = `],"node":${JSON.stringify(nodeId)}}`;
  function read(key: string, found: Found | undefined, ownersOf: OwnersOf): string {
    if (found === undefined) return `{"key":${JSON.stringify(key)},"found":false}`;
    const value = found.size === 0 ? '' : `"value":"${base64Of(found.value)}",`;
    return `{"key":${JSON.stringify(key)},"found":true,${value}${entryFields(found, ownersOf(key))}}`;
  }
  return {
    headers: JSON_HEADERS,
    valueBytes: (size) => Math.ceil(size / 3) * 4,
    read,
    changed(key, flag, bytes, ownersOf) {
      const size = bytes === 0 ? '' : `"bytes":${bytes},`;
      return `{"key":${JSON.stringify(key)},"${flag}":true,${size}"owners":${ownersJson(ownersOf(key))}}`;
    },
    failed: (key, flag, error, code) => JSON.stringify({ key, [flag]: false, error, code }),
    reply: (results) => jsonReply(`${opening}${results.join(',')}${ending}`),
    opening: () => opening,
    *readInPieces(index, key, found, ownersOf) {
      if (index > 0) yield ',';
      if (found?.value === undefined || found.size <= PIECE_BYTES) {
        yield read(key, found, ownersOf);
        return;
      }
      yield `{"key":${JSON.stringify(key)},"found":true,"value":"`;
      for (let at = 0; at < found.size; at += PIECE_BYTES) yield base64Of(found.value.subarray(at, at + PIECE_BYTES));
      yield `",${entryFields(found, ownersOf(key))}}`;
    },
    ending,
  };
}

function msgpackFormat(nodeId: string, minimal: boolean): BatchFormat<Record<string, unknown>> {
  function hit(key: string, found: Found, withValue: boolean, ownersOf: OwnersOf): Record<string, unknown> {
    const result: Record<string, unknown> = minimal ? { found: true } : { key, found: true };
    if (withValue && found.size > 0) result.value = found.value;
    result.version = integer(found.version);
    if (found.ttlMs !== undefined) result.ttl_ms = integer(wholeTtlMs(found.ttlMs));
    if (minimal) return result;
    if (found.ttlMs !== undefined) result.expires_at = expiresAt(found.ttlMs);
    result.origin = found.origin;
    result.last_updated = lastUpdated(found.version);
    result.owners = ownersOf(key);
    return result;
  }
  function read(key: string, found: Found | undefined, ownersOf: OwnersOf): Record<string, unknown> {
    if (found) return hit(key, found, true, ownersOf);
    return minimal ? { found: false } : { key, found: false };
  }
  const done = { stored: { stored: true }, deleted: { deleted: true } };
  return {
    headers: MSGPACK_HEADERS,
    valueBytes: (size) => size,
    read,
    changed: (key, flag, bytes, ownersOf) =>
      minimal ? done[flag] : { key, [flag]: true, ...(bytes > 0 && { bytes }), owners: ownersOf(key) },
    failed: (key, flag, error, code) => ({ key, [flag]: false, error, code }),
    reply: (results) => ({ status: 200, headers: MSGPACK_HEADERS, body: pack({ results, node: nodeId }) }),
    opening: (count) => Buffer.concat([Buffer.of(0x82), pack('results'), longHead(0xdd, count)]),
    *readInPieces(_index, key, found, ownersOf) {
      if (found?.value === undefined || found.size <= PIECE_BYTES) {
        yield pack(read(key, found, ownersOf));
        return;
      }
      // The value stays out of the packer, which would keep a buffer of its size. A small map's first byte counts its fields.
      const fields = pack(hit(key, found, false, ownersOf));
      fields[0]++;
      yield Buffer.concat([fields, pack('value'), longHead(0xc6, found.size)]);
      yield found.value;
    },
    ending: Buffer.concat([pack('node'), pack(nodeId)]),
  };
}
