import { PolicyAuthenticator } from '../../src/auth/authenticator.js';
import { policyOfToken } from '../../src/auth/policy.js';
import type { Authenticator } from '../../src/auth/types.js';

/** For one token that may do everything. Without one, so may every caller. */
export function createAuthenticator({ token }: { token?: string | undefined }): Authenticator {
  return new PolicyAuthenticator(policyOfToken(token, !token), undefined, []);
}
