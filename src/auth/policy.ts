import { bearerHeaderOf, withAllScopes } from './identity.js';
import type { Identity } from './types.js';

export interface User {
  identity: Identity;
  passwordHash: string;
}

/** Who is let in. It is never changed: a reload replaces it whole. */
export interface Policy {
  /** By the whole Authorization header. */
  tokens: ReadonlyMap<string, Identity>;
  /** By user name. */
  users: ReadonlyMap<string, User>;
  /** By the subject's common name. */
  certificates: ReadonlyMap<string, Identity>;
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
    quotas: new Map(),
    allowsAnonymous,
    allowsBasicWithoutTls: false,
  };
}
