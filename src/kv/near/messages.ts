// What a near client and a node tell each other. Each side gets the other's messages in order, or not at all from some
// point on. So a grant needs to name no notice: all that were sent before it have been applied when it is read.
// No value travels here. A client reads as any other does, and then asks an owner to vouch for what it got.

/** A copy that the client has read. The version and its origin name one write. */
export type Offer = [key: string, version: number, origin: string];

export interface ClientMessage {
  /** It has dropped the keys of every notice up to this one. */
  heard?: number;
  /** Keys that it holds no more. */
  release?: string[];
  /** Keys that it has served since it last said so. */
  used?: string[];
  /** Answered by `held`, perhaps after a later one is. */
  offer?: [number: number, copies: Offer[]];
  /** Answered by `grant`, at once. */
  ask?: boolean;
  /** It will serve nothing more under this node's grants. */
  leave?: boolean;
}

/** The keys that a node can vouch for, until it sends the next. */
export interface Share {
  node: string;
  /** What comes before a key when it is hashed. */
  prefix: string;
  /** A '1' for each partition that it owns, and a '0' for each other. */
  partitions: string;
}

export interface NodeMessage {
  share?: Share;
  drop?: string[] | 'all';
  /** With `drop`, if changes wait for it. The client answers with `heard`. */
  notice?: number;
  /** For each copy of that offer its time left: 0 for no expiry, and `REFUSED` if it must not be kept. */
  held?: [number: number, ttlsMs: number[]];
  /** For so many milliseconds this node lets no change of a held key be acknowledged unheard. 0 is a refusal. */
  grant?: number;
}

export const REFUSED = -1;

/** A node's end of the connection. */
export interface Link {
  send(message: NodeMessage): void;
  close(reason: string): void;
}
