import { timingSafeEqual } from 'node:crypto';
import { DEFAULT_TENANT } from '../store/ids.js';
import type { Authenticator, Identity, Scope } from './types.js';

export const SCOPES: readonly Scope[] = ['read', 'write', 'admin'];

export interface AuthenticatorOptions {
  /** Without one, every caller is `anonymous` and may do everything. */
  token?: string | undefined;
}

export function createAuthenticator({ token }: AuthenticatorOptions): Authenticator {
  const identity: Identity = {
    id: token ? 'default' : 'anonymous',
    scopes: SCOPES,
    tenant: DEFAULT_TENANT,
    teams: undefined,
  };
  if (!token) return { identify: () => identity };
  const matches = secretMatcher(`Bearer ${token}`);
  return {
    identify: (authorization) => (authorization !== undefined && matches(authorization) ? identity : undefined),
  };
}

/** Compares header values with a secret in constant time, with no hashing or allocation for each request. */
function secretMatcher(secret: string): (header: string) => boolean {
  const expected = Buffer.from(secret);
  const offered = Buffer.alloc(expected.length);
  return (header) => {
    // Headers arrive as one character for each byte.
    offered.fill(0).write(header, 'latin1');
    return timingSafeEqual(offered, expected) && header.length === expected.length;
  };
}
