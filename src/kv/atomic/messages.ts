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

/** For `keepsDeadlineOf`, to make every owner count from its promise. */
export const NO_VERSION = -1;

export interface Accept extends Ballot {
  kind: 'accept';
  origin: string;
  value: Uint8Array | null;
  meta: Uint8Array | null;
  ttlMs: number;
  /**
   * 0 for a TTL that begins now. An owner that holds this version keeps its own deadline, so that many rounds do not
   * wear a TTL down. Any other counts from its promise.
   */
  keepsDeadlineOf: number;
  /** This owner's promise had arrived when `ttlMs` was worked out. */
  wasHeard: boolean;
}

/**
 * A prepare and its accept in one. Where two owners are a majority, the proposer's own promise and that of any other
 * owner make one. If that other owner knows of nothing newer than the proposer did, the result is already worked out.
 */
export interface Propose extends Omit<Accept, 'kind'>, Omit<Prepare, 'kind'> {
  kind: 'propose';
  /** The version of the proposer's record, which came from a round and is live. */
  basis: number;
  /** How far the proposer knew this owner's purge marks when it judged that record. */
  judgedUpTo: number;
}

/** Lets other proposers have the key. */
export interface Yield extends Ballot {
  kind: 'yield';
}

export type Motion = Prepare | Accept | Propose | Yield;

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
 * A promise is what the owner holds. It is refused as 'busy', or with the version to go above. The other motions get
 * true or false. Null comes from an owner that does not count.
 */
export type Vote = Held | 'busy' | number | boolean | null;

export const isPromise = (vote: Vote): vote is Held => typeof vote === 'object' && vote !== null;
