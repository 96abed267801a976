import { hash } from 'node:crypto';
import type { Identity } from './types.js';

const BEARER = 'Bearer ';

/** Static tokens by the whole Authorization header. Those that have expired are still there. */
export type Tokens = Pick<ReadonlyMap<string, Identity>, 'get' | 'has' | 'keys' | 'size'>;

/** In hexadecimal, as `sha256sum` prints it. A token is too random to need a slow hash. */
export const digestOf = (token: string | Uint8Array): string => hash('sha256', token);

/** Tokens of which some are known only by their digests. Each of those is hashed once, when it is first shown. */
export class TokenTable implements Tokens {
  private readonly byHeader = new Map<string, Identity>();
  private readonly unseenByDigest = new Map<string, Identity>();

  get size(): number {
    return this.byHeader.size + this.unseenByDigest.size;
  }

  add(token: { header: string } | { digest: string }, identity: Identity): void {
    if ('header' in token) this.byHeader.set(token.header, identity);
    else this.unseenByDigest.set(token.digest, identity);
  }

  get(header: string): Identity | undefined {
    // A Map compares text only once the hashes are equal, so its timing does not tell how close a guess was.
    const known = this.byHeader.get(header);
    if (known !== undefined || this.unseenByDigest.size === 0 || !header.startsWith(BEARER)) return known;
    const token = Buffer.from(header.slice(BEARER.length), 'latin1');
    const digest = digestOf(token);
    const identity = this.unseenByDigest.get(digest);
    if (identity === undefined) return undefined;
    this.unseenByDigest.delete(digest);
    // The header may be a slice that keeps a whole request alive.
    this.byHeader.set(BEARER + token.toString('latin1'), identity);
    return identity;
  }

  has(header: string): boolean {
    return this.get(header) !== undefined;
  }

  /** Without the hashed tokens that nobody has shown yet. */
  keys(): ReturnType<Tokens['keys']> {
    return this.byHeader.keys();
  }

  unseenDigests(): Iterable<string> {
    return this.unseenByDigest.keys();
  }
}

export const digestOfHeader = (header: string): string => digestOf(Buffer.from(header.slice(BEARER.length), 'latin1'));

export function digestsOf(tokens: Tokens): Set<string> {
  const unseen = tokens instanceof TokenTable ? tokens.unseenDigests() : [];
  return new Set([...[...tokens.keys()].map(digestOfHeader), ...unseen]);
}
