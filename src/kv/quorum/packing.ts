// Peer protocol 2 sends a batch as two columns: all its ids in one text, and all else in one run of bytes. msgpack
// then handles a few parts for each message, not six for each key. A large value still travels in the plain form.
import { ByteReader, ByteWriter } from '../../base/bytes.js';
import type { Motion, Vote } from '../atomic/messages.js';
import { readMotion, readVote, writeMotion, writeVote } from '../atomic/packing.js';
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

const out = new ByteWriter();

export function packBatch({
  fence,
  origin,
  isGrantor = false,
  heardUpTo,
  reads,
  changes,
  hits,
  motions = [],
}: Batch): PackedBatch {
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
    out.sized(changes[at + 3] as Uint8Array | null);
    out.sized(changes[at + 4] as Uint8Array | null);
    out.u8(changes[at + 5] as number);
  }
  out.u16(hits.length / 2);
  for (let at = 0; at < hits.length; at += 2) {
    writeId(hits[at]);
    out.f64(hits[at + 1] as number);
  }
  out.u16(motions.length);
  for (const motion of motions) writeMotion(out, motion, writeId);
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
    changes.push(readId(), reader.f64(), reader.f64(), reader.sized(), reader.sized(), reader.u8());
  }
  const hits: Batch['hits'] = [];
  for (let left = reader.u16(); left > 0; left--) hits.push(readId(), reader.f64());
  const motions: Motion[] = [];
  for (let left = reader.u16(); left > 0; left--) motions.push(readMotion(reader, readId));
  return { fence: { formation, view, incarnation }, origin, isGrantor, heardUpTo, reads, changes, hits, motions };
}

export function packReply(reply: BatchReply): PackedReply {
  if (!reply) return null;
  const { leased, answers, outcomes, votes = [], news } = reply;
  const origins: string[] = [];
  const writeOrigin = (origin: string): void => {
    const known = origins.indexOf(origin);
    out.u16(known >= 0 ? known : origins.push(origin) - 1);
  };
  out.u16(answers.length / ANSWER_FIELDS);
  for (let at = 0; at < answers.length; at += ANSWER_FIELDS) {
    const holds = answers[at + 1] as number;
    out.f64(answers[at] as number);
    out.u8(holds);
    if (holds < LIVE) continue;
    writeOrigin(answers[at + 2] as string);
    out.f64(answers[at + 3] as number);
    out.u32(answers[at + 4] as number);
    out.sized(answers[at + 5] as Uint8Array | null);
    out.sized(answers[at + 6] as Uint8Array | null);
  }
  out.u16(votes.length);
  for (const vote of votes) writeVote(out, vote, writeOrigin);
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
      answers.push(bound, holds, origin, reader.f64(), reader.u32(), reader.sized(), reader.sized());
    }
  }
  const votes: Vote[] = [];
  for (let left = reader.u16(); left > 0; left--) votes.push(readVote(reader, origins));
  return { leased, answers, outcomes, votes, news };
}
