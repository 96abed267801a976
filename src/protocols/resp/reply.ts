// What a command answers, before it is put in RESP2 or RESP3.

/** A simple string, such as OK. */
export class Status {
  constructor(readonly text: string) {}
}

/** An error reply. `text` starts with its code, such as ERR, and has one character for each byte. */
export class Failure {
  constructor(readonly text: string) {}
}

/** Keys and values in turn: a map in RESP3, and a flat array in RESP2. */
export class Pairs {
  constructor(readonly items: readonly Reply[]) {}
}

/** Text for people, which RESP3 marks as such. */
export class Verbatim {
  constructor(readonly text: string) {}
}

/** Replies that are in the connection's protocol already. */
export class Encoded {
  constructor(readonly parts: readonly Uint8Array[]) {}
}

/** RESP2 tells it from a missing string; RESP3 does not. */
export const NO_ARRAY = Symbol('no array');

/** Numbers are integers. Strings and bytes are bulk strings, the former in UTF-8. Null is a missing string. */
export type Reply =
  | null
  | number
  | bigint
  | string
  | Uint8Array
  | Status
  | Failure
  | Pairs
  | Verbatim
  | Encoded
  | typeof NO_ARRAY
  | readonly Reply[];

export const OK = new Status('OK');

export type Protocol = 2 | 3;

/** What an element takes in memory besides its text. */
const ELEMENT_BYTES = 64;

/** About how much memory it holds. */
export function bytesIn(reply: Reply): number {
  if (typeof reply === 'string' || reply instanceof Uint8Array) return ELEMENT_BYTES + reply.length;
  const items: readonly Reply[] | undefined = Array.isArray(reply) ? reply : (reply as Pairs | null)?.items;
  return items ? items.reduce((sum: number, item) => sum + bytesIn(item), ELEMENT_BYTES) : ELEMENT_BYTES;
}
