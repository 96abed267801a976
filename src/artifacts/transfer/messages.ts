import type { Member } from '../../cluster/types.js';
import type { Stamp } from '../../store/types.js';
import type { Change } from '../tiers/bucket/journal.js';
import type { Edition, LocalRecord } from '../tiers/copies.js';
import type { ArtifactScope } from '../types.js';

/** The most bytes of an artifact in one message. */
export const CHUNK_BYTES = 256 * 1024;
/** Chunks that one transfer may have under way. */
export const WINDOW_CHUNKS = 4;
/** A node that needs longer for a step answers 'waiting' after this long, so that the call does not time out. */
export const POLL_MS = 1000;

/** A stamp between nodes. Clocks differ, so its deadline travels as time left. */
export interface WireStamp extends Edition {
  ttlMs: number | null;
  meta: Uint8Array | null;
}

export interface WireRecord extends WireStamp {
  live: boolean;
  size: number;
  isOnDisk: boolean;
  /** The whole artifact, if it is small and was asked for. */
  bytes: Uint8Array | null;
}

export interface Progress {
  /** After 'waiting' the caller sends the same request again. 'refused' is final. */
  state: 'done' | 'waiting' | 'refused';
  /** The version that the node holds under the id; 0 for none. */
  held: number;
  /** Why it was refused, if that is something for the client to hear. */
  cause?: string | undefined;
}

/** A claim of the upload's size, a loan, or a claim of the size limit after a loan was refused. See `Room`. */
export type RoomRequest = 'sized' | 'loan' | 'unsized';

interface Call<Request, Reply> {
  request: Request;
  reply: Reply;
}

/**
 * Every call may be repeated. A handle names what a node keeps for the caller between calls.
 * On the wire, a name with no dot has `artifact.` before it.
 */
export interface ArtifactCalls {
  /** The bytes of `ids[i]` come along if they are few and their version is above `bytesAbove[i]`. */
  stat: Call<{ ids: string[]; bytesAbove: (number | null)[] }, (WireRecord | null)[]>;
  /** Gives the record and first chunk of whatever version is held. Only a longer artifact stays open. */
  open: Call<{ handle: string; id: string }, { record: WireRecord; pieces: Uint8Array[] } | null>;
  /** Null if the node does not have that edition. */
  read: Call<{ handle: string; id: string; edition: Edition; start: number; end: number }, Uint8Array[] | null>;
  /** A whole small artifact, or with no bytes a deletion. `kept` says that the node kept something newer. */
  store: Call<{ handle: string; id: string; stamp: WireStamp; bytes: Uint8Array | null }, Progress & { kept: boolean }>;
  admit: Call<{ handle: string; id: string; admission: RoomRequest; bytes: number; sentBytes: number }, Progress>;
  write: Call<{ handle: string; offset: number; bytes: Uint8Array }, Progress>;
  publish: Call<{ handle: string; id: string; size: number; stamp: WireStamp }, Progress>;
  /** Whether the handle now holds the id's lock, until its `end`. From protocol 2. */
  lock: Call<{ handle: string; id: string }, boolean>;
  renew: Call<{ handle: string }, null>;
  end: Call<{ handle: string }, null>;
  /** One page of records in order of id, without metadata. Empty if the digests are equal. */
  list: Call<{ partition: number; digest: number; after: string }, { entries: Listed[]; more: boolean }>;
  /** Asks an owner to fetch what `source` holds newer. 'refused' unless it has fetched all of that. */
  adopt: Call<{ handle: string; partition: number; source: Member }, Progress['state']>;
  /** A version above all that the node has seen. */
  'artifacts.clock': Call<null, number>;
  /** The version of the purge mark with this id; 0 for none. */
  'artifacts.purged': Call<{ id: string }, number>;
  'artifacts.purge': Call<ArtifactScope & { version: number }, number>;
  /** Says of each change whether the queue had room for it. */
  'bucket.queue': Call<Change[], boolean[]>;
  'bucket.done': Call<Change, null>;
}

export interface Listed {
  id: string;
  record: WireRecord;
}

export type Method = keyof ArtifactCalls;
export type RequestOf<M extends Method> = ArtifactCalls[M]['request'];
export type ReplyOf<M extends Method> = ArtifactCalls[M]['reply'];

export function toWire(record: LocalRecord, nowMs: number): WireRecord {
  const { version, origin, live, size, deadlineMs } = record;
  const ttlMs = deadlineMs === Infinity ? null : Math.max(0, deadlineMs - nowMs);
  return {
    version,
    origin,
    live,
    size,
    ttlMs,
    isOnDisk: record.isOnDisk ?? false,
    meta: record.meta ?? null,
    bytes: null,
  };
}

export function toStamp({ version, origin, ttlMs, meta }: WireStamp, sinceMs: number): Stamp {
  const deadlineMs = ttlMs === null ? Infinity : sinceMs + ttlMs;
  // A view would keep the whole frame that it came in alive.
  return { version, origin, deadlineMs, meta: meta === null ? undefined : new Uint8Array(meta) };
}
