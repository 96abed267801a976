// The fields that the auth file's entries have in common.
import { SettingError } from '../base/errors.js';
import { isName, NAME_RULE, SCOPES } from './identity.js';
import type { Rights, Scope } from './types.js';
import type { Field } from './yaml-field.js';

/** Those that `rightsOf` reads beside `scopes`. */
export const LIMITS = ['tenant', 'teams', 'key_prefix'] as const;

export type RightsFields = { scopes: Field } & Partial<Record<(typeof LIMITS)[number], Field>>;

export function rightsOf(fields: RightsFields): Rights {
  const scopes = setOf(fields.scopes, parseScope);
  const keyPrefix = fields.key_prefix?.parsed(parseKeyPrefix);
  if (fields.key_prefix?.isPadded) fields.key_prefix.fail('starts or ends with a space');
  if (scopes.includes('admin')) fields.key_prefix?.fail('cannot limit admin, which clears and drains whole nodes');
  return {
    scopes,
    tenant: fields.tenant?.parsed(parseName),
    // Whoever is kept to some keys is not meant to replace every build's artifacts.
    teams: fields.teams ? setOf(fields.teams, parseName) : fields.key_prefix && [],
    keyPrefix,
  };
}

export function setOf<Value>(list: Field, parse: (text: string) => Value): Value[] {
  const values = list.items().map((item) => item.parsed(parse));
  if (values.length === 0) list.fail('is empty');
  return [...new Set(values)];
}

export function parseName(text: string): string {
  if (isName(text)) return text;
  throw new SettingError(`expected ${NAME_RULE}`);
}

/** A prefix is no pattern, and `shop:*` would silently allow none of the keys that it means. */
export function parseKeyPrefix(text: string): string {
  if (/[*?[]/.test(text)) throw new SettingError('expected the plain text that keys start with, without *, ? or [');
  return parseName(text);
}

function parseScope(text: string): Scope {
  const known = SCOPES.find((each) => each === text);
  if (known === undefined) throw new SettingError(`expected one of ${SCOPES.join(', ')}`);
  return known;
}
