// Motions and votes in a packed batch.

import type { ByteReader, ByteWriter } from '../../base/bytes.js';
import { isPromise, type Motion, type Vote } from './messages.js';

const KINDS = ['prepare', 'accept', 'propose', 'yield'] as const;
const PLAIN_VOTES: readonly Vote[] = [true, false, null, 'busy'];
const [BOUND, NO_RECORD, DEAD_RECORD, LIVE_RECORD] = [4, 5, 6, 7];

export function writeMotion(out: ByteWriter, motion: Motion): void {
  out.u8(KINDS.indexOf(motion.kind));
  out.string(motion.id);
  out.f64(motion.ballot);
  if (motion.kind === 'yield') return;
  if (motion.kind !== 'accept') {
    out.f64(motion.from);
    out.f64(motion.proposer);
  }
  if (motion.kind === 'prepare') return;
  out.string(motion.origin);
  out.sized(motion.value);
  out.sized(motion.meta);
  out.f64(motion.ttlMs);
  out.f64(motion.keepsDeadlineOf);
  out.u8(motion.wasHeard ? 1 : 0);
  if (motion.kind === 'accept') return;
  out.f64(motion.basis);
  out.f64(motion.judgedUpTo);
}

export function readMotion(reader: ByteReader): Motion {
  const kind = KINDS[reader.u8()];
  const id = reader.string();
  const ballot = reader.f64();
  if (kind === 'yield') return { kind, id, ballot };
  const from = kind === 'accept' ? 0 : reader.f64();
  const proposer = kind === 'accept' ? 0 : reader.f64();
  if (kind === 'prepare') return { kind, id, ballot, from, proposer };
  const origin = reader.string();
  const value = reader.sized();
  const meta = reader.sized();
  const ttlMs = reader.f64();
  const keepsDeadlineOf = reader.f64();
  const wasHeard = reader.u8() === 1;
  if (kind === 'accept') return { kind, id, ballot, origin, value, meta, ttlMs, keepsDeadlineOf, wasHeard };
  const basis = reader.f64();
  const judgedUpTo = reader.f64();
  return { kind, id, ballot, origin, value, meta, ttlMs, keepsDeadlineOf, wasHeard, from, proposer, basis, judgedUpTo };
}

export function writeVote(out: ByteWriter, vote: Vote): void {
  if (isPromise(vote)) {
    out.u8(vote.live ? LIVE_RECORD : vote.isRecord ? DEAD_RECORD : NO_RECORD);
    out.f64(vote.version);
    out.string(vote.origin);
    out.f64(vote.ttlMs);
    out.u32(vote.size);
    out.sized(vote.value);
    out.sized(vote.meta);
    out.f64(vote.lostUpTo ?? Infinity);
  } else if (typeof vote === 'number') {
    out.u8(BOUND);
    out.f64(vote);
  } else out.u8(PLAIN_VOTES.indexOf(vote));
}

export function readVote(reader: ByteReader): Vote {
  const form = reader.u8();
  if (form < BOUND) return PLAIN_VOTES[form];
  if (form === BOUND) return reader.f64();
  return {
    version: reader.f64(),
    isRecord: form !== NO_RECORD,
    live: form === LIVE_RECORD,
    origin: reader.string(),
    ttlMs: reader.f64(),
    size: reader.u32(),
    value: reader.sized(),
    meta: reader.sized(),
    lostUpTo: reader.f64(),
  };
}
