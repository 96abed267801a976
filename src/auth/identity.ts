import { SettingError } from '../base/errors.js';
import { DEFAULT_TENANT } from '../base/ids.js';
import type { Identity, Scope, Verdict } from './types.js';

export const SCOPES: readonly Scope[] = ['read', 'write', 'admin'];

export const NAME_RULE = '1 to 256 characters, none of them a control character';

/** For ids, tenants and teams. NUL separates the parts of an entry's id, and lone surrogates all encode alike. */
export function isName(text: unknown): text is string {
  return typeof text === 'string' && /^[^\p{Cc}\p{Cs}]{1,256}$/u.test(text);
}

/** Throws a `SettingError`. A prefix is no pattern, and `shop:*` would silently allow none of the keys that it means. */
export function parseKeyPrefix(text: string): string {
  if (!isName(text)) throw new SettingError(`expected ${NAME_RULE}`);
  if (/[*?[]/.test(text)) throw new SettingError('expected the plain text that keys start with, without *, ? or [');
  return text;
}

export function withAllScopes(id: string): Identity {
  return { id, scopes: SCOPES, tenant: DEFAULT_TENANT, teams: undefined };
}

export const ANONYMOUS = withAllScopes('anonymous');

export function isIdentity(verdict: Verdict): verdict is Identity {
  return verdict !== undefined && !('refused' in verdict);
}

/** The Authorization header as it arrives: one character for each byte. */
export function bearerHeaderOf(token: string): string {
  return Buffer.from(`Bearer ${token}`).toString('latin1');
}
