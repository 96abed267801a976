import { DEFAULT_TENANT } from '../base/ids.js';
import type { CallerHeaders, IdentifyOptions, Identity, Refusal, Scope, Verdict } from './types.js';

export const SCOPES: readonly Scope[] = ['read', 'write', 'admin'];

export const NAME_RULE = '1 to 256 characters, none of them a control character';

/** For ids, tenants and teams. NUL separates the parts of an entry's id, and lone surrogates all encode alike. */
export function isName(text: unknown): text is string {
  return typeof text === 'string' && /^[^\p{Cc}\p{Cs}]{1,256}$/u.test(text);
}

export function withAllScopes(id: string): Identity {
  return { id, scopes: SCOPES, tenant: DEFAULT_TENANT, teams: undefined };
}

export const ANONYMOUS = withAllScopes('anonymous');

export const AS_PASSWORD: IdentifyOptions = { tokenAsPassword: true };

export function isIdentity(verdict: Verdict): verdict is Identity {
  return verdict !== undefined && !('refused' in verdict);
}

export function invalidToken(cause: string): Refusal {
  return { refused: 'invalid', reason: `the token is refused: ${cause}` };
}

/** RFC 9110 lets a scheme come in any case, and with several spaces. Gives the same object if it is spelt as usual. */
export function withUsualScheme<Headers extends CallerHeaders>(headers: Headers): Headers {
  const { authorization = '' } = headers;
  const [spelt, bearer] = /^(?:(bearer)|basic)[ \t]+/i.exec(authorization) ?? [];
  const usual = bearer ? 'Bearer ' : 'Basic ';
  if (spelt === undefined || spelt === usual) return headers;
  return { ...headers, authorization: usual + authorization.slice(spelt.length) };
}

/** The Authorization header as it arrives: one character for each byte. */
export function bearerHeaderOf(token: string): string {
  return Buffer.from(`Bearer ${token}`).toString('latin1');
}
