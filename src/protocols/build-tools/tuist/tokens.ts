import type { KeyObject } from 'node:crypto';
import { decodeJwt, type JWTPayload, type JWTVerifyOptions, jwtVerify } from 'jose';

/** For `nbf` only. The CLI uses a token at once, and the server's clock may be ahead. */
const CLOCK_TOLERANCE_S = 30;
const BY_SECRET = { issuer: 'tuist', algorithms: ['HS256', 'HS384', 'HS512'] };
/** No issuer is checked: the server signs only cache tokens with this key. */
const BY_PUBLIC_KEY = { algorithms: ['ES256'], requiredClaims: ['exp'] };

export interface TokenKeys {
  secret?: string | undefined;
  publicKeys?: readonly KeyObject[] | undefined;
}

/** Undefined unless one of the keys has signed the token, and it is valid at that time. */
export async function verifiedClaims(token: string, keys: TokenKeys, now: Date): Promise<JWTPayload | undefined> {
  const verify = (key: KeyObject | Uint8Array, rules: JWTVerifyOptions): Promise<JWTPayload | undefined> =>
    jwtVerify(token, key, { ...rules, currentDate: now, clockTolerance: CLOCK_TOLERANCE_S }).then(
      ({ payload }) => (now.getTime() < (payload.exp ?? Infinity) * 1000 ? payload : undefined),
      () => undefined,
    );
  for (const key of keys.publicKeys ?? []) {
    const claims = await verify(key, BY_PUBLIC_KEY);
    if (claims?.typ === 'cache') return claims;
  }
  return keys.secret === undefined ? undefined : verify(Buffer.from(keys.secret), BY_SECRET);
}

/**
 * The CLI swaps its credential for a cache token, which the server's API refuses. Undefined for any other token.
 * Nothing is verified, so this may only choose whom to ask, and shorten how long the answer holds.
 */
export function cacheTokenIn(token: string): { expiresAtMs: number } | undefined {
  try {
    const { typ, exp } = decodeJwt(token);
    return typ === 'cache' ? { expiresAtMs: typeof exp === 'number' ? exp * 1000 : Infinity } : undefined;
  } catch {
    return undefined;
  }
}
