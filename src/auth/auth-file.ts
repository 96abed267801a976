import { SettingError } from '../base/errors.js';
import { DEFAULT_TENANT } from '../base/ids.js';
import { boolean, MIB, size, token } from '../settings/parsers.js';
import { bearerHeaderOf, isName, NAME_RULE, parseKeyPrefix, SCOPES } from './identity.js';
import type { Policy, User } from './policy.js';
import { mayBeContent, readSecretFile } from './secret-file.js';
import type { Identity, Scope } from './types.js';
import { Field } from './yaml-field.js';

const FILE_BYTES_MAX = MIB;
/** Each step doubles the work, and 16 takes seconds. */
const BCRYPT_COST_MAX = 16;
const TENANCY = ['tenant', 'teams', 'key_prefix'] as const;

/** Throws a `SettingError` that names the file, the line and the cause. */
export function readAuthFile(path: string): Policy {
  try {
    return parseAuthFile(readSecretFile(path, FILE_BYTES_MAX));
  } catch (error) {
    const { message } = error as Error;
    throw new SettingError(mayBeContent(path) ? message : `${path}: ${message}`);
  }
}

export function parseAuthFile(bytes: Buffer): Policy {
  const file = Field.parse(bytes).fields(
    [],
    ['tokens', 'users', 'cert_identities', 'tenants', 'allow_anonymous', 'allow_basic_without_tls'],
  );
  return {
    tokens: mapOf(file.tokens, 'token', tokenEntry),
    users: mapOf(file.users, 'username', userEntry),
    certificates: mapOf(file.cert_identities, 'subject_cn', certificateEntry),
    quotas: mapOf(file.tenants, 'name', quotaEntry),
    allowsAnonymous: file.allow_anonymous?.parsed(boolean) ?? false,
    allowsBasicWithoutTls: file.allow_basic_without_tls?.parsed(boolean) ?? false,
  };
}

function mapOf<Value>(
  list: Field | undefined,
  keyName: string,
  read: (entry: Field) => [string, Value],
): Map<string, Value> {
  const values = new Map<string, Value>();
  const lines = new Map<string, number>();
  for (const entry of list?.items() ?? []) {
    const [key, value] = read(entry);
    if (lines.has(key)) entry.fail(`has the same ${keyName} as the one on line ${lines.get(key)}`);
    lines.set(key, entry.line);
    values.set(key, value);
  }
  return values;
}

function tokenEntry(entry: Field): [string, Identity] {
  const fields = entry.fields(['id', 'token', 'scopes'], TENANCY);
  return [bearerHeaderOf(fields.token.parsed(token)), identityOf(fields.id, fields)];
}

function userEntry(entry: Field): [string, User] {
  const fields = entry.fields(['id', 'username', 'password_bcrypt', 'scopes'], TENANCY);
  const username = fields.username.parsed(name);
  if (username.includes(':')) fields.username.fail('holds a colon, which HTTP Basic cannot carry');
  const passwordHash = fields.password_bcrypt.parsed(bcryptHash);
  return [username, { identity: identityOf(fields.id, fields), passwordHash }];
}

function certificateEntry(entry: Field): [string, Identity] {
  const fields = entry.fields(['subject_cn', 'scopes'], TENANCY);
  const identity = identityOf(fields.subject_cn, fields);
  return [identity.id, identity];
}

function quotaEntry(entry: Field): [string, number] {
  const fields = entry.fields(['name', 'max_memory'], []);
  return [fields.name.parsed(name), fields.max_memory.parsed(size('1KiB', '1TiB'))];
}

function identityOf(id: Field, fields: { scopes: Field; tenant?: Field; teams?: Field; key_prefix?: Field }): Identity {
  const scopes = setOf(fields.scopes, scope);
  const keyPrefix = fields.key_prefix?.parsed(parseKeyPrefix);
  if (fields.key_prefix?.isPadded) fields.key_prefix.fail('starts or ends with a space');
  if (scopes.includes('admin')) fields.key_prefix?.fail('cannot limit admin, which clears and drains whole nodes');
  return {
    id: id.parsed(name),
    scopes,
    tenant: fields.tenant?.parsed(name) ?? DEFAULT_TENANT,
    // Whoever is kept to some keys is not meant to replace every build's artifacts.
    teams: fields.teams ? setOf(fields.teams, name) : fields.key_prefix && [],
    keyPrefix,
  };
}

function setOf<Value>(list: Field, parse: (text: string) => Value): Value[] {
  const values = list.items().map((item) => item.parsed(parse));
  if (values.length === 0) list.fail('is empty');
  return [...new Set(values)];
}

function name(text: string): string {
  if (isName(text)) return text;
  throw new SettingError(`expected ${NAME_RULE}`);
}

function scope(text: string): Scope {
  const known = SCOPES.find((each) => each === text);
  if (known === undefined) throw new SettingError(`expected one of ${SCOPES.join(', ')}`);
  return known;
}

function bcryptHash(text: string): string {
  const cost = Number(/^\$2[aby]\$(\d\d)\$[./A-Za-z0-9]{53}$/.exec(text)?.[1]);
  // htpasswd and PHP write 2y and Go writes 2a for what the library calls 2b.
  if (cost >= 4 && cost <= BCRYPT_COST_MAX) return `$2b${text.slice(3)}`;
  throw new SettingError(
    `expected a bcrypt hash: 60 characters that start like $2b$10$, of cost 4 to ${BCRYPT_COST_MAX}`,
  );
}
