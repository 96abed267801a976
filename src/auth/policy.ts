import { bearerHeaderOf, withAllScopes } from './identity.js';
import type { OidcRule, TrustedIssuer } from './oidc-rules.js';
import type { Tokens } from './tokens.js';
import type { Identity } from './types.js';

export interface User {
  identity: Identity;
  passwordHash: string;
}

/** Who is let in. It is never changed: a reload replaces it whole. */
export interface Policy {
  tokens: Tokens;
  /** By user name. */
  users: ReadonlyMap<string, User>;
  /** By the subject's common name. */
  certificates: ReadonlyMap<string, Identity>;
  /** Beside the one in the settings. */
  oidcIssuers: readonly TrustedIssuer[];
  /** Undefined if a JWT's own scopes count. */
  oidcRules: readonly OidcRule[] | undefined;
  /** Bytes on each node, by tenant. */
  quotas: ReadonlyMap<string, number>;
  allowsAnonymous: boolean;
  allowsBasicWithoutTls: boolean;
}

/** The policy of a node that has no auth file. */
export function policyOfToken(token: string | undefined, allowsAnonymous: boolean): Policy {
  return {
    tokens: new Map(token ? [[bearerHeaderOf(token), withAllScopes('default')]] : []),
    users: new Map(),
    certificates: new Map(),
    oidcIssuers: [],
    oidcRules: undefined,
    quotas: new Map(),
    allowsAnonymous,
    allowsBasicWithoutTls: false,
  };
}
