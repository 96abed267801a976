import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { DEFAULT_TENANT } from '../base/ids.js';
import type { Log } from '../base/log.js';
import { type Claims, claimAt, valuesAt } from './claims.js';
import { unnamedRiskyEvent } from './github.js';
import { invalidToken, isName, NAME_RULE, SCOPES } from './identity.js';
import { IssuerKeys, isSameIssuer } from './issuer-keys.js';
import { checkJwt, JWT, unverifiedClaimsOf } from './jwt.js';
import { firstMatch, type OidcRule, type TrustedIssuer } from './oidc-rules.js';
import type { Policy } from './policy.js';
import { RefusalLog } from './refusal-log.js';
import type { Identity, Refusal, Rights, Verdict } from './types.js';

const REMEMBERED_MS = 60_000;
const REMEMBERED_MAX = 5000;
const ISSUER_DOWN: Refusal = { refused: 'unchecked', reason: 'the keys of the OIDC issuer could not be fetched' };
const OTHER_ISSUER = 'its iss is not a trusted issuer';
const NO_RULE = 'it matches none of the oidc_rules';
const USUAL_NAMES: ClaimNames = { identityClaim: 'sub', scopeClaim: 'scope', tenantClaim: undefined };

interface ClaimNames {
  identityClaim: string;
  scopeClaim: string;
  /** Without one, a caller is of the default tenant unless its rule names another. */
  tenantClaim: string | undefined;
}

/** The issuer of the settings. The auth file may list more. */
export interface OidcOptions extends ClaimNames {
  issuer: string;
  audience: string;
}

interface Issuer extends TrustedIssuer, ClaimNames {
  keys: IssuerKeys;
}

/** Turns a JWT into an identity. */
export class OidcVerifier {
  private issuers: readonly Issuer[] = [];
  private rules: readonly OidcRule[] | undefined;
  private readonly refusals: RefusalLog;
  /** Made with the first token, since most nodes see none. */
  private verified: LRUCache<string, { verdict: Identity | Refusal; endsAtMs: number }> | undefined;

  constructor(
    private readonly options: OidcOptions | undefined,
    private readonly log: Log,
    /** The tokens of other issuers are someone else's to judge, so they are not logged as refused. */
    private readonly expectsOtherIssuers = false,
  ) {
    this.refusals = new RefusalLog(log);
    this.follow({ oidcIssuers: [], oidcRules: undefined });
  }

  get hasIssuers(): boolean {
    return this.issuers.length > 0;
  }

  /** The new policy holds from the next request on, for remembered tokens too. */
  follow({ oidcIssuers, oidcRules }: Pick<Policy, 'oidcIssuers' | 'oidcRules'>): void {
    const { options } = this;
    const listed = oidcIssuers.map((issuer) => ({ ...issuer, ...USUAL_NAMES }));
    if (options) listed.push({ ...options, url: options.issuer, audiences: [options.audience], expiryGraceMs: 0 });
    this.issuers = listed.map((issuer) => ({ ...issuer, keys: this.keysOf(issuer.url) }));
    this.rules = oidcRules;
    this.verified = undefined;
  }

  identify(token: string): Verdict | Promise<Verdict> {
    const digest = hash('sha256', token, 'base64');
    const known = this.verified?.get(digest);
    if (known !== undefined && Date.now() < known.endsAtMs) return known.verdict;
    return JWT.test(token) ? this.verify(token, digest) : undefined;
  }

  private keysOf(url: string): IssuerKeys {
    const kept = this.issuerAt(url)?.keys;
    if (kept) return kept;
    const keys = new IssuerKeys(url, this.log);
    // A wrong address then shows in the log at once, not at the first caller.
    void keys.refresh();
    return keys;
  }

  private issuerAt(url: unknown): Issuer | undefined {
    return typeof url === 'string' ? this.issuers.find((issuer) => isSameIssuer(issuer.url, url)) : undefined;
  }

  private async verify(token: string, digest: string): Promise<Verdict> {
    const { issuers, refusals } = this;
    const said = unverifiedClaimsOf(token);
    const issuer = this.issuerAt(said.iss);
    if (issuer === undefined) {
      if (!this.expectsOtherIssuers) refusals.unverified(OTHER_ISSUER, factsOf(said));
      return invalidToken(OTHER_ISSUER);
    }
    const checked = await checkJwt(token, issuer, issuer.keys);
    // The auth file has changed meanwhile.
    if (issuers !== this.issuers) return this.identify(token);
    if (checked === 'unchecked') return ISSUER_DOWN;
    if ('fault' in checked) {
      refusals[checked.isSigned ? 'known' : 'unverified'](checked.fault, factsOf(said));
      return invalidToken(checked.fault);
    }
    const verdict = this.decide(checked.claims, issuer);
    this.verified ??= new LRUCache({ max: REMEMBERED_MAX, ttl: REMEMBERED_MS });
    this.verified.set(digest, { verdict, endsAtMs: checked.endsAtMs });
    return verdict;
  }

  private decide(claims: Claims, issuer: Issuer): Identity | Refusal {
    const { identityClaim, tenantClaim } = issuer;
    const rights = this.rules ? this.rightsByRule(claims, issuer, this.rules) : this.rightsByScope(claims, issuer);
    if (rights === undefined) return { ...invalidToken(NO_RULE), refused: 'denied' };
    const id = claimAt(claims, identityClaim);
    // Falling back to the default tenant would show its keys to whoever lacks the claim.
    const tenant = rights.tenant ?? (tenantClaim === undefined ? DEFAULT_TENANT : claimAt(claims, tenantClaim));
    if (isName(id) && isName(tenant)) return { id, ...rights, tenant };
    const cause = `its ${isName(id) ? tenantClaim : identityClaim} must be text of ${NAME_RULE}`;
    this.refusals.known(cause, factsOf(claims));
    return invalidToken(cause);
  }

  private rightsByRule(claims: Claims, { url }: Issuer, rules: readonly OidcRule[]): Rights | undefined {
    const rule = firstMatch(rules, url, claims);
    if (rule === undefined) {
      const asked = rules.flatMap((each) => [...each.claims.keys()]);
      this.refusals.known(NO_RULE, factsOf(claims, asked));
      return undefined;
    }
    const { rights, line } = rule;
    const event = unnamedRiskyEvent(claims, rule.claims);
    if (event === undefined || rights.scopes.every((scope) => scope === 'read')) return rights;
    const cause = `outsiders can start ${event}, and the rule on line ${line} does not name it as event_name`;
    this.refusals.known(cause, factsOf(claims), 'kept a token from writing');
    return { ...rights, scopes: rights.scopes.filter((scope) => scope === 'read') };
  }

  private rightsByScope(claims: Claims, { scopeClaim }: Issuer): Rights {
    const granted = valuesAt(claims, scopeClaim, true);
    const scopes = SCOPES.filter((scope) => granted.includes(scope));
    if (scopes.length === 0) {
      const cause = `its ${scopeClaim} holds none of ${SCOPES.join(', ')}; oidc_rules can grant scopes by other claims`;
      this.refusals.known(cause, factsOf(claims, [scopeClaim]));
    }
    return { scopes, tenant: undefined, teams: undefined };
  }
}

/** What the log says of a token. */
function factsOf(claims: Claims, more: readonly string[] = []): Claims {
  return Object.fromEntries(['iss', 'sub', 'aud', 'client_id', ...more].map((path) => [path, claimAt(claims, path)]));
}
