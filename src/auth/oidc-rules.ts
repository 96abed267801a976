import { SettingError } from '../base/errors.js';
import { type Claims, matchesGlob, valuesAt } from './claims.js';
import { admitsAnyOwner, hasShortRef } from './github.js';
import { isSameIssuer } from './issuer-keys.js';
import type { Rights } from './types.js';

export interface TrustedIssuer {
  url: string;
  /** A token must name one of these. */
  audiences: readonly string[];
  /** How long its tokens count after their `exp`. */
  expiryGraceMs: number;
}

export interface OidcRule {
  line: number;
  /** Undefined only where there is one issuer. */
  issuer: string | undefined;
  /** By the claim's path. One of its values must match one of the globs. */
  claims: ReadonlyMap<string, readonly string[]>;
  rights: Rights;
}

export function firstMatch(rules: readonly OidcRule[], issuer: string, claims: Claims): OidcRule | undefined {
  const holds = ([path, globs]: [string, readonly string[]]): boolean =>
    valuesAt(claims, path).some((value) => globs.some((glob) => matchesGlob(glob, value)));
  return rules.find((rule) => isSameIssuer(rule.issuer ?? issuer, issuer) && [...rule.claims].every(holds));
}

/** Throws a `SettingError` for a rule that no token could match, or that would take in more than it seems to. */
export function checkRules(rules: readonly OidcRule[], issuers: readonly string[]): void {
  for (const { line, issuer: named, claims } of rules) {
    const fault = (complaint: string): Error => new SettingError(`line ${line}: this rule ${complaint}`);
    if (issuers.length === 0) throw fault('has no issuer: list one under oidc_issuers, or set SHOAL_OIDC_ISSUER');
    // One issuer could otherwise sign the claims that were meant for another.
    if (named === undefined && issuers.length > 1)
      throw fault('needs iss among its claims, as there are several issuers');
    const issuer = issuers.find((url) => isSameIssuer(named ?? url, url));
    if (issuer === undefined) throw fault(`has an iss that is none of the issuers: ${issuers.join(', ')}`);
    if (admitsAnyOwner(issuer, claims)) {
      throw fault(
        'would match the workflows of any GitHub account; name the owner, as in repository: acme/web or "acme/*"',
      );
    }
    if (hasShortRef(issuer, claims)) throw fault('needs its ref in full, as in refs/heads/main or "refs/tags/*"');
  }
}
