// The auth file's `oidc_issuers` and `oidc_rules`.
import { SettingError } from '../base/errors.js';
import { duration, serverUrl, token } from '../settings/parsers.js';
import { SPACED_LISTS } from './claims.js';
import { LIMITS, rightsOf, setOf } from './entry-fields.js';
import { withoutFinalSlash } from './issuer-keys.js';
import type { OidcRule, TrustedIssuer } from './oidc-rules.js';
import type { Field } from './yaml-field.js';

/** The longest that a job runs on GitHub's own machines. */
const parseGrace = duration('0s', '6h');
const NESTING_MAX = 8;

export function issuerEntry(entry: Field): [string, TrustedIssuer] {
  const fields = entry.fields(['url', 'audience'], ['expiry_grace']);
  const url = fields.url.parsed(serverUrl);
  const expiryGraceMs = fields.expiry_grace?.parsed(parseGrace) ?? 0;
  return [withoutFinalSlash(url), { url, audiences: oneOrMore(fields.audience), expiryGraceMs }];
}

export function ruleEntry(entry: Field): OidcRule {
  const fields = entry.fields(['claims', 'scopes'], LIMITS);
  const wanted = new Map<string, Field>();
  addClaims(wanted, fields.claims, []);
  const issuer = wanted.get('iss')?.parsed(serverUrl);
  wanted.delete('iss');
  const claims = new Map(
    [...wanted].map(([path, field]) => [path, oneOrMore(field, SPACED_LISTS.includes(path) ? oneWord : token)]),
  );
  return { line: entry.line, issuer, claims, rights: rightsOf(fields) };
}

/** `realm_access: {roles: ci}` is another way to write `realm_access.roles: ci`. */
function addClaims(wanted: Map<string, Field>, map: Field, outer: readonly string[]): void {
  if (outer.length > NESTING_MAX) map.fail('is nested too deep');
  const pairs = map.pairs();
  if (pairs.length === 0) map.fail('is empty');
  for (const [name, field] of pairs) {
    if (name === '<<') field.fail('is a merge key, which this file does not take; write the claims out');
    const path = [...outer, name];
    if (field.isMap) addClaims(wanted, field, path);
    else if (wanted.has(path.join('.'))) field.fail('is given twice');
    else wanted.set(path.join('.'), field);
  }
}

function oneOrMore(field: Field, parse = token): string[] {
  return field.isList ? setOf(field, parse) : [field.parsed(parse)];
}

/** A token's scopes are matched one by one, so `read write` would match none. */
function oneWord(text: string): string {
  if (text.includes(' ')) throw new SettingError('expected one scope, or a list such as [a, b] for any of several');
  return token(text);
}
