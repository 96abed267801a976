// Peer protocol 2 sends a batch, and its reply, as one run of bytes. msgpack then handles one part for each message, not
// six for each key. A large value still travels in the plain form.
import { ByteReader, ByteWriter } from '../../base/bytes.js';
import type { Motion, Vote } from '../atomic/messages.js';
import { readMotion, readVote, writeMotion, writeVote } from '../atomic/packing.js';
import type { MarkNews } from '../purge/marks.js';
import { ACCEPTED, ANSWER_FIELDS, type Batch, type BatchReply, CHANGE_FIELDS, LIVE } from './messages.js';

export const PACKED_FROM_PROTOCOL = 2;

export type PackedBatch = Uint8Array;
export type PackedReply = Uint8Array | null;

const out = new ByteWriter();

export function packBatch({
  fence,
  origin,
  isGrantor,
  heardUpTo,
  reads,
  changes,
  hits,
  motions = [],
}: Batch): PackedBatch {
  out.string(fence.formation);
  out.f64(fence.view);
  out.f64(fence.incarnation);
  out.string(origin);
  out.u8(isGrantor ? 1 : 0);
  out.f64(heardUpTo);
  out.u16(reads.length / 2);
  for (let at = 0; at < reads.length; at += 2) {
    out.string(reads[at] as string);
    out.u8(reads[at + 1] as number);
  }
  out.u16(changes.length / CHANGE_FIELDS);
  for (let at = 0; at < changes.length; at += CHANGE_FIELDS) {
    out.string(changes[at] as string);
    out.f64(changes[at + 1] as number);
    out.f64(changes[at + 2] as number);
    out.sized(changes[at + 3] as Uint8Array | null);
    out.sized(changes[at + 4] as Uint8Array | null);
    out.u8(changes[at + 5] as number);
  }
  out.u16(hits.length / 2);
  for (let at = 0; at < hits.length; at += 2) {
    out.string(hits[at] as string);
    out.f64(hits[at + 1] as number);
  }
  out.u16(motions.length);
  for (const motion of motions) writeMotion(out, motion);
  return out.take();
}

export function unpackBatch(packed: PackedBatch): Batch {
  const reader = new ByteReader(packed);
  const fence = { formation: reader.string(), view: reader.f64(), incarnation: reader.f64() };
  const origin = reader.string();
  const isGrantor = reader.u8() === 1;
  const heardUpTo = reader.f64();
  const reads: Batch['reads'] = [];
  for (let left = reader.u16(); left > 0; left--) reads.push(reader.string(), reader.u8());
  const changes: Batch['changes'] = [];
  for (let left = reader.u16(); left > 0; left--) {
    changes.push(reader.string(), reader.f64(), reader.f64(), reader.sized(), reader.sized(), reader.u8());
  }
  const hits: Batch['hits'] = [];
  for (let left = reader.u16(); left > 0; left--) hits.push(reader.string(), reader.f64());
  const motions: Motion[] = [];
  for (let left = reader.u16(); left > 0; left--) motions.push(readMotion(reader));
  return { fence, origin, isGrantor, heardUpTo, reads, changes, hits, motions };
}

export function packReply(reply: BatchReply): PackedReply {
  if (!reply) return null;
  const { leased, answers, outcomes, votes = [], news } = reply;
  out.u8(leased ? 1 : 0);
  writeAnswers(answers);
  out.u16(outcomes.length);
  for (const outcome of outcomes) {
    out.u8(outcome === ACCEPTED ? 0 : 1);
    if (outcome !== ACCEPTED) out.f64(outcome);
  }
  out.u16(votes.length);
  for (const vote of votes) writeVote(out, vote);
  if (news) writeNews(news);
  return out.take();
}

export function unpackReply(packed: PackedReply): BatchReply {
  if (!packed) return null;
  const reader = new ByteReader(packed);
  const leased = reader.u8() === 1;
  const answers = readAnswers(reader);
  const outcomes: number[] = [];
  for (let left = reader.u16(); left > 0; left--) outcomes.push(reader.u8() === 0 ? ACCEPTED : reader.f64());
  const votes: Vote[] = [];
  for (let left = reader.u16(); left > 0; left--) votes.push(readVote(reader));
  return { leased, answers, outcomes, votes, news: reader.isAtEnd ? null : readNews(reader) };
}

/** An origin goes by its number among those of the message, and is spelled out the first time. */
function writeAnswers(answers: readonly unknown[]): void {
  const origins: string[] = [];
  out.u16(answers.length / ANSWER_FIELDS);
  for (let at = 0; at < answers.length; at += ANSWER_FIELDS) {
    const holds = answers[at + 1] as number;
    out.f64(answers[at] as number);
    out.u8(holds);
    if (holds < LIVE) continue;
    const origin = answers[at + 2] as string;
    const known = origins.indexOf(origin);
    out.u16(known >= 0 ? known : origins.push(origin) - 1);
    if (known < 0) out.string(origin);
    out.f64(answers[at + 3] as number);
    out.u32(answers[at + 4] as number);
    out.sized(answers[at + 5] as Uint8Array | null);
    out.sized(answers[at + 6] as Uint8Array | null);
  }
}

function readAnswers(reader: ByteReader): unknown[] {
  const origins: string[] = [];
  const answers: unknown[] = [];
  for (let left = reader.u16(); left > 0; left--) {
    const bound = reader.f64();
    const holds = reader.u8();
    if (holds < LIVE) answers.push(bound, holds, '', 0, 0, null, null);
    else {
      const number = reader.u16();
      if (number === origins.length) origins.push(reader.string());
      answers.push(bound, holds, origins[number], reader.f64(), reader.u32(), reader.sized(), reader.sized());
    }
  }
  return answers;
}

function writeNews({ upTo, marks }: NonNullable<MarkNews>): void {
  out.f64(upTo);
  out.u32(marks.length);
  for (const [name, version] of marks) {
    out.string(name);
    out.f64(version);
  }
}

function readNews(reader: ByteReader): MarkNews {
  const news: MarkNews = { upTo: reader.f64(), marks: [] };
  for (let left = reader.u32(); left > 0; left--) news.marks.push([reader.string(), reader.f64()]);
  return news;
}
