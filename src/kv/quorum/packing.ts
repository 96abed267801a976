// Peer protocol 2 sends a batch as two columns: all its ids in one text, and all else in one run of bytes. msgpack
// then handles a few parts for each message, not six for each key. A large value still travels in the plain form.
import { ByteReader, ByteWriter } from '../../base/bytes.js';
import type { MarkNews } from '../purge/marks.js';
import { ANSWER_FIELDS, type Batch, type BatchReply, CHANGE_FIELDS, LIVE } from './messages.js';

export const PACKED_FROM_PROTOCOL = 2;

export type PackedBatch = [
  formation: string,
  view: number,
  incarnation: number,
  origin: string,
  isGrantor: boolean,
  heardUpTo: number,
  ids: string,
  fields: Uint8Array,
];

/** An answer names its origin by its index in `origins`. */
export type PackedReply =
  [leased: boolean, outcomes: number[], origins: string[], answers: Uint8Array, news: MarkNews] | null;

const ABSENT = 0xffffffff;
const out = new ByteWriter();

function writeBytes(bytes: Uint8Array | null): void {
  out.u32(bytes ? bytes.length : ABSENT);
  if (bytes) out.bytes(bytes);
}

function readBytes(reader: ByteReader): Uint8Array | null {
  const length = reader.u32();
  return length === ABSENT ? null : reader.bytes(length);
}

export function packBatch({ fence, origin, isGrantor = false, heardUpTo, reads, changes, hits }: Batch): PackedBatch {
  let ids = '';
  const writeId = (id: unknown): void => {
    ids += id;
    out.u16((id as string).length);
  };
  out.u16(reads.length / 2);
  for (let at = 0; at < reads.length; at += 2) {
    writeId(reads[at]);
    out.u8(reads[at + 1] as number);
  }
  out.u16(changes.length / CHANGE_FIELDS);
  for (let at = 0; at < changes.length; at += CHANGE_FIELDS) {
    writeId(changes[at]);
    out.f64(changes[at + 1] as number);
    out.f64(changes[at + 2] as number);
    writeBytes(changes[at + 3] as Uint8Array | null);
    writeBytes(changes[at + 4] as Uint8Array | null);
    out.u8(changes[at + 5] as number);
  }
  out.u16(hits.length / 2);
  for (let at = 0; at < hits.length; at += 2) {
    writeId(hits[at]);
    out.f64(hits[at + 1] as number);
  }
  return [fence.formation, fence.view, fence.incarnation, origin, isGrantor, heardUpTo, ids, out.take()];
}

export function unpackBatch([
  formation,
  view,
  incarnation,
  origin,
  isGrantor,
  heardUpTo,
  ids,
  fields,
]: PackedBatch): Batch {
  const reader = new ByteReader(fields);
  let idEnd = 0;
  const readId = (): string => {
    const start = idEnd;
    idEnd += reader.u16();
    return ids.slice(start, idEnd);
  };
  const reads: Batch['reads'] = [];
  for (let left = reader.u16(); left > 0; left--) reads.push(readId(), reader.u8());
  const changes: Batch['changes'] = [];
  for (let left = reader.u16(); left > 0; left--) {
    changes.push(readId(), reader.f64(), reader.f64(), readBytes(reader), readBytes(reader), reader.u8());
  }
  const hits: Batch['hits'] = [];
  for (let left = reader.u16(); left > 0; left--) hits.push(readId(), reader.f64());
  return { fence: { formation, view, incarnation }, origin, isGrantor, heardUpTo, reads, changes, hits };
}

export function packReply(reply: BatchReply): PackedReply {
  if (!reply) return null;
  const { leased, answers, outcomes, news } = reply;
  const origins: string[] = [];
  out.u16(answers.length / ANSWER_FIELDS);
  for (let at = 0; at < answers.length; at += ANSWER_FIELDS) {
    const holds = answers[at + 1] as number;
    out.f64(answers[at] as number);
    out.u8(holds);
    if (holds < LIVE) continue;
    const origin = origins.indexOf(answers[at + 2] as string);
    out.u16(origin >= 0 ? origin : origins.push(answers[at + 2] as string) - 1);
    out.f64(answers[at + 3] as number);
    out.u32(answers[at + 4] as number);
    writeBytes(answers[at + 5] as Uint8Array | null);
    writeBytes(answers[at + 6] as Uint8Array | null);
  }
  return [leased, outcomes, origins, out.take(), news];
}

export function unpackReply(reply: PackedReply): BatchReply {
  if (!reply) return null;
  const [leased, outcomes, origins, fields, news] = reply;
  const reader = new ByteReader(fields);
  const answers: unknown[] = [];
  for (let left = reader.u16(); left > 0; left--) {
    const bound = reader.f64();
    const holds = reader.u8();
    if (holds < LIVE) answers.push(bound, holds, '', 0, 0, null, null);
    else {
      const origin = origins[reader.u16()];
      answers.push(bound, holds, origin, reader.f64(), reader.u32(), readBytes(reader), readBytes(reader));
    }
  }
  return { leased, answers, outcomes, news };
}
