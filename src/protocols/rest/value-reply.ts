import { ByteWriter, viewOf } from '../../base/bytes.js';
import type { Condition } from '../../kv/atomic/updates.js';
import { keepValue } from '../../kv/found.js';
import { hasTags } from '../../kv/metadata.js';
import type { Keyspace } from '../../kv/rules.js';
import type { Values } from '../../kv/service.js';
import type { Consistency, Hit, ReadMode, ReadSink } from '../../kv/types.js';
import type { Ticket } from '../../net/admission.js';
import { NEGOTIATED, preference } from '../../net/http/accept.js';
import { LargeReply } from '../../net/http/large-reply.js';
import { headerText, JSON_HEADERS, type Reply } from '../../net/http/reply.js';
import { LENT_BYTES_MAX, type Request, type Responder } from '../../net/http/route.js';
import { labelsOf } from './entry-type.js';
import { writeEntryFields } from './envelope.js';
import { readRefusal } from './preconditions.js';

/** The value, and its base64. */
const JSON_COPIES = 2.5;
/** Common clients and proxies refuse a reply whose head is over 16 KB, and the value must still get through. */
const TAGS_HEADER_BYTES_MAX = 8192;
const prefersJson = preference(['application/json'], 'application/octet-stream');
const [KEY, VALUE, VALUE_END] = ['{"key":', ',"value":"', '",'].map((text) => Buffer.from(text));
const out = new ByteWriter();

export const BYTES_HEADERS = ['Content-Type', 'application/octet-stream', ...NEGOTIATED];
const ENVELOPE_HEADERS = [...JSON_HEADERS, ...NEGOTIATED];
// Misses are ordinary, so they do not pay for an Error and its stack.
export const MISS: Reply = { status: 404, headers: JSON_HEADERS, body: '{"error":"key not found","code":"NOT_FOUND"}' };

export interface Wanted {
  values: Values;
  nodeId: string;
  ticket: Ticket;
  keyspace: Keyspace;
  key: string;
  consistency: Consistency;
  asJson: boolean;
  condition: Condition | undefined;
  /** The reply if the key is absent. */
  miss: Reply;
}

export function acceptsJson({ accept }: Request['headers']): boolean {
  return prefersJson(accept);
}

/** Adds the entry's tags and type. Without any it gives the same list, whose bytes the lane has cached. */
export function withLabels(headers: readonly string[], meta: Uint8Array | undefined): readonly string[] {
  if (!hasTags(meta)) return headers;
  const { tags, type } = labelsOf(meta);
  const typed = type ? [...headers, 'X-Cache-Type', type] : headers;
  if (tags.length === 0) return typed;
  const text = tags.map(headerText).join(',');
  if (text.length > TAGS_HEADER_BYTES_MAX) return [...typed, 'X-Cache-Tags-Omitted', String(tags.length)];
  return [...typed, 'X-Cache-Tags', text];
}

/** Reads one key and replies with its value. `sizeMax` is what there is memory for already. */
export function replyWithValue(wanted: Wanted, mode: ReadMode, responder: Responder, sizeMax = 0): void {
  const { values, keyspace, key, consistency } = wanted;
  values.readOne(keyspace, key, mode, consistency, new ValueSink(wanted, responder, sizeMax));
}

class ValueSink implements ReadSink {
  constructor(
    private readonly wanted: Wanted,
    private readonly responder: Responder,
    private readonly sizeMax: number,
  ) {}

  wants(_index: number, { version, size }: Hit): boolean {
    const { condition, ticket } = this.wanted;
    if (condition && readRefusal(condition, version)) return false;
    return size <= this.sizeMax || ticket.tryHoldValue(this.bytesFor(size));
  }

  hit(_index: number, hit: Hit): void {
    const { condition } = this.wanted;
    this.responder.respond((condition && readRefusal(condition, hit.version)) ?? this.reply(hit));
  }

  miss(): void {
    this.responder.respond(this.wanted.miss);
  }

  fail(_index: number, error: Error): void {
    this.responder.fail(error);
  }

  done(): void {}

  private bytesFor(size: number): number {
    return this.wanted.asJson ? Math.ceil(size * JSON_COPIES) : size;
  }

  private reply(hit: Hit): Reply {
    const { wanted } = this;
    const { bytes, at, size, version, meta } = hit;
    if (bytes === undefined) {
      // It is read afresh when there is memory. The slack lets a value that keeps growing be caught.
      const sizeMax = Math.ceil(size * 1.125);
      return new LargeReply(wanted.ticket, this.bytesFor(sizeMax), (responder) =>
        replyWithValue(wanted, 'again', responder, sizeMax),
      );
    }
    if (!wanted.asJson) {
      const body = size <= LENT_BYTES_MAX ? viewOf(bytes, at, size) : keepValue(hit);
      return { status: 200, headers: withLabels(BYTES_HEADERS, meta), body, version };
    }
    out.reserve(Math.ceil(size / 3) * 4 + 2 * wanted.key.length + 512);
    out.bytes(KEY);
    out.jsonString(wanted.key);
    out.bytes(VALUE);
    out.base64(bytes, at, size);
    out.bytes(VALUE_END);
    writeEntryFields(out, hit);
    out.text(`,"node":${JSON.stringify(wanted.nodeId)}}`);
    return { status: 200, headers: withLabels(ENVELOPE_HEADERS, meta), body: out.take(), version };
  }
}
