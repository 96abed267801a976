import { hash } from 'node:crypto';
import { errors, type JWTPayload, jwtVerify } from 'jose';
import { LRUCache } from 'lru-cache';
import { DEFAULT_TENANT } from '../base/ids.js';
import type { Log } from '../base/log.js';
import { isIdentity, isName, NAME_RULE, SCOPES } from './identity.js';
import { IssuerKeys, type KeySet } from './issuer-keys.js';
import type { Identity, Refusal, Verdict } from './types.js';

const REMEMBERED_MS = 60_000;
const REMEMBERED_MAX = 5000;
/** For `nbf` only, since the issuer's clock may be ahead. */
const CLOCK_TOLERANCE_SECONDS = 30;
const ALGORITHMS = [
  ...['RS', 'PS', 'ES'].flatMap((kind) => [256, 384, 512].map((bits) => kind + bits)),
  'EdDSA',
  'Ed25519',
];
export const JWT = /^[\w-]+\.[\w-]+\.[\w-]+$/;
const ISSUER_DOWN: Refusal = { refused: 'unchecked', reason: 'the keys of the OIDC issuer could not be fetched' };

export interface OidcOptions {
  issuer: string;
  audience: string;
  identityClaim: string;
  scopeClaim: string;
  /** Without one, every caller is of the default tenant. */
  tenantClaim: string | undefined;
}

export class OidcVerifier {
  private readonly keys: IssuerKeys;
  private readonly verified = new LRUCache<string, { identity: Identity; expiresAtMs: number }>({
    max: REMEMBERED_MAX,
    ttl: REMEMBERED_MS,
  });

  constructor(
    private readonly options: OidcOptions,
    log: Log,
  ) {
    this.keys = new IssuerKeys(options.issuer, log);
    // A wrong address then shows in the log at the start, not at the first caller.
    void this.keys.refresh();
  }

  identify(token: string): Verdict | Promise<Verdict> {
    const digest = hash('sha256', token, 'base64');
    const known = this.verified.get(digest);
    if (known !== undefined && Date.now() < known.expiresAtMs) return known.identity;
    return JWT.test(token) ? this.verify(token, digest) : undefined;
  }

  private async verify(token: string, digest: string): Promise<Verdict> {
    try {
      const claims = await this.claimsOf(token);
      if (claims === undefined) return ISSUER_DOWN;
      const expiresAtMs = (claims.exp ?? 0) * 1000;
      if (Date.now() >= expiresAtMs) return invalid('it has expired');
      const verdict = identityIn(claims, this.options);
      if (isIdentity(verdict)) this.verified.set(digest, { identity: verdict, expiresAtMs });
      return verdict;
    } catch (error) {
      if (error instanceof errors.JWTExpired) return invalid('it has expired');
      if (error instanceof errors.JWTClaimValidationFailed) return invalid(`its ${error.claim} is missing or wrong`);
      return invalid('it is not signed by a key of the issuer');
    }
  }

  /** Undefined if the key that it needs may exist but cannot be fetched. */
  private async claimsOf(token: string, mayRefresh = true): Promise<JWTPayload | undefined> {
    const keys = await this.keys.current();
    try {
      return keys && (await verifyWith(keys, token, this.options.audience));
    } catch (error) {
      const isUnknownKey = error instanceof errors.JWKSNoMatchingKey;
      // An issuer that gives its key no id, or always the same one, shows a new key only by a signature that fails.
      if (!mayRefresh || !(isUnknownKey || error instanceof errors.JWSSignatureVerificationFailed)) throw error;
      await this.keys.refresh();
      return isUnknownKey && this.keys.isFailing ? undefined : this.claimsOf(token, false);
    }
  }
}

async function verifyWith({ issuer, getKey }: KeySet, token: string, audience: string): Promise<JWTPayload> {
  const rules = { algorithms: ALGORITHMS, requiredClaims: ['exp'], clockTolerance: CLOCK_TOLERANCE_SECONDS };
  try {
    return (await jwtVerify(token, getKey, { issuer, audience, ...rules })).payload;
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    // jose leaves it to its caller to try each key that fits.
    for await (const key of error) {
      try {
        return (await jwtVerify(token, key, { issuer, audience, ...rules })).payload;
      } catch (failure) {
        if (!(failure instanceof errors.JWSSignatureVerificationFailed)) throw failure;
      }
    }
    throw new errors.JWSSignatureVerificationFailed();
  }
}

function invalid(cause: string): Refusal {
  return { refused: 'invalid', reason: `the token is refused: ${cause}` };
}

function identityIn(claims: JWTPayload, { identityClaim, scopeClaim, tenantClaim }: OidcOptions): Identity | Refusal {
  const id = claims[identityClaim];
  if (!isName(id)) return invalid(`its ${identityClaim} must be text of ${NAME_RULE}`);
  // Falling back to the default tenant would show its keys to whoever lacks the claim.
  const tenant = tenantClaim === undefined ? DEFAULT_TENANT : claims[tenantClaim];
  if (!isName(tenant)) return invalid(`its ${tenantClaim} must be text of ${NAME_RULE}`);
  const claim = claims[scopeClaim];
  const granted: unknown[] = typeof claim === 'string' ? claim.split(' ') : Array.isArray(claim) ? claim : [];
  return { id, scopes: SCOPES.filter((scope) => granted.includes(scope)), tenant, teams: undefined };
}
