// What a proposer asks of a key's owners. These travel in the batches of reads and writes. A large value goes by
// itself, under the method `round.<kind>`, as all do in peer protocol 1.

interface Ballot {
  id: string;
  ballot: number;
}

export interface Prepare extends Ballot {
  kind: 'prepare';
  /** The lowest of the revisions that the round may hand out. They end at its ballot. */
  from: number;
  proposer: number;
}

export interface Accept extends Ballot {
  kind: 'accept';
  origin: string;
  value: Uint8Array | null;
  meta: Uint8Array | null;
  ttlMs: number;
  /** An owner that holds this version keeps its own deadline, so that many rounds do not wear a TTL down. */
  keepsDeadlineOf: number;
  /** This owner's promise had arrived when `ttlMs` was worked out. */
  wasHeard: boolean;
}

/** Lets other proposers have the key. */
export interface Yield extends Ballot {
  kind: 'yield';
}

export type Motion = Prepare | Accept | Yield;

/** What an owner holds for the key. Without a record, `version` is its floor. */
export interface Held {
  version: number;
  isRecord: boolean;
  live: boolean;
  origin: string;
  /** Time left; 0 for no expiry. */
  ttlMs: number;
  size: number;
  /** Null if the reply had no room for it. */
  value: Uint8Array | null;
  meta: Uint8Array | null;
  /** It has lost no lineage of the key above this version. Peer protocol 1 does not say. */
  lostUpTo?: number;
}

/**
 * A promise is what the owner holds. It is refused as 'busy', or with the version to go above. An accept gets true
 * or false. Null comes from an owner that does not count.
 */
export type Vote = Held | 'busy' | number | boolean | null;

export const isPromise = (vote: Vote): vote is Held => typeof vote === 'object' && vote !== null;
