// Whether an issuer signed a token for us. What the token may then do is for `oidc.ts`.
import { decodeJwt, errors, type JWTPayload, type JWTVerifyOptions, jwtVerify } from 'jose';
import type { IssuerKeys, KeySet } from './issuer-keys.js';
import type { TrustedIssuer } from './oidc-rules.js';

/** For `nbf` only, since the issuer's clock may be ahead. */
const CLOCK_TOLERANCE_MS = 30_000;
const ALGORITHMS = [
  ...['RS', 'PS', 'ES'].flatMap((kind) => [256, 384, 512].map((bits) => kind + bits)),
  'EdDSA',
  'Ed25519',
];
export const JWT = /^[\w-]+\.[\w-]+\.[\w-]+$/;

/** A password can have two dots too, but a JWT starts with a JSON object. */
export const isJwt = (text: string): boolean => text.startsWith('eyJ') && JWT.test(text);

/** `unchecked`: the key that it needs may exist but cannot be fetched. */
export type Checked = { claims: JWTPayload; endsAtMs: number } | { fault: string; isSigned: boolean } | 'unchecked';

export function unverifiedClaimsOf(token: string): JWTPayload {
  try {
    return decodeJwt(token);
  } catch {
    return {};
  }
}

export async function checkJwt(token: string, issuer: TrustedIssuer, keys: IssuerKeys): Promise<Checked> {
  try {
    const claims = await signedClaimsOf(token, keys);
    if (claims === undefined) return 'unchecked';
    const endsAtMs = (claims.exp ?? 0) * 1000 + issuer.expiryGraceMs;
    const fault = timeFault(claims, endsAtMs) ?? audienceFault(claims, issuer.audiences);
    return fault === undefined ? { claims, endsAtMs } : { fault, isSigned: true };
  } catch (error) {
    if (!(error instanceof errors.JWTClaimValidationFailed)) {
      return { fault: 'it is not signed by a key of the issuer', isSigned: false };
    }
    return { fault: `its ${error.claim} is missing or wrong`, isSigned: true };
  }
}

function timeFault({ nbf = 0 }: JWTPayload, endsAtMs: number): string | undefined {
  if (Date.now() >= endsAtMs) return 'it has expired';
  return nbf * 1000 > Date.now() + CLOCK_TOLERANCE_MS ? 'its nbf is still to come' : undefined;
}

/** Cognito's access tokens have no `aud`, unless they were asked for a resource. */
function audienceFault({ aud, client_id }: JWTPayload, audiences: readonly string[]): string | undefined {
  const named: unknown[] = [aud ?? client_id].flat();
  if (audiences.some((audience) => named.includes(audience))) return undefined;
  return aud === undefined
    ? 'its aud is missing, and its client_id is not the audience'
    : 'its aud is not the audience';
}

async function signedClaimsOf(token: string, keys: IssuerKeys, mayRefresh = true): Promise<JWTPayload | undefined> {
  const keySet = await keys.current();
  try {
    return keySet && (await verifyWith(keySet, token));
  } catch (error) {
    const isUnknownKey = error instanceof errors.JWKSNoMatchingKey;
    // An issuer that gives its key no id, or always the same one, shows a new key only by a signature that fails.
    if (!mayRefresh || !(isUnknownKey || error instanceof errors.JWSSignatureVerificationFailed)) throw error;
    await keys.refresh();
    return isUnknownKey && keys.isFailing ? undefined : signedClaimsOf(token, keys, false);
  }
}

async function verifyWith({ issuer, getKey }: KeySet, token: string): Promise<JWTPayload> {
  // jose has one tolerance for both ends of a token's life, so `timeFault` checks them instead.
  const clockTolerance = Number.MAX_SAFE_INTEGER;
  const rules: JWTVerifyOptions = { issuer, algorithms: ALGORITHMS, requiredClaims: ['exp'], clockTolerance };
  try {
    return (await jwtVerify(token, getKey, rules)).payload;
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    // jose leaves it to its caller to try each key that fits.
    for await (const key of error) {
      try {
        return (await jwtVerify(token, key, rules)).payload;
      } catch (failure) {
        if (!(failure instanceof errors.JWSSignatureVerificationFailed)) throw failure;
      }
    }
    throw new errors.JWSSignatureVerificationFailed();
  }
}
