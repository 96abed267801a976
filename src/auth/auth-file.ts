import { SettingError } from '../base/errors.js';
import { DEFAULT_TENANT } from '../base/ids.js';
import { boolean, MIB, size, token } from '../settings/parsers.js';
import { LIMITS, parseName, type RightsFields, rightsOf } from './entry-fields.js';
import { parseExpiry } from './expiry.js';
import { bearerHeaderOf } from './identity.js';
import { issuerEntry, ruleEntry } from './oidc-entries.js';
import type { Policy, User } from './policy.js';
import { mayBeContent, readSecretFile } from './secret-file.js';
import { digestOf, TokenTable } from './tokens.js';
import type { Identity } from './types.js';
import { Field } from './yaml-field.js';

export const AUTH_FILE_BYTES_MAX = MIB;
/** Each step doubles the work, and 16 takes seconds. */
const BCRYPT_COST_MAX = 16;

/** Throws a `SettingError` that names the file, the line and the cause. So may `check`. */
export function readAuthFile(path: string, check?: (policy: Policy) => void): Policy {
  try {
    const policy = parseAuthFile(readSecretFile(path, AUTH_FILE_BYTES_MAX));
    check?.(policy);
    return policy;
  } catch (error) {
    const { message } = error as Error;
    throw new SettingError(mayBeContent(path) ? message : `${path}: ${message}`);
  }
}

export function parseAuthFile(bytes: Buffer): Policy {
  const file = Field.parse(bytes).fields(
    [],
    [
      'tokens',
      'users',
      'cert_identities',
      'oidc_issuers',
      'oidc_rules',
      'tenants',
      'allow_anonymous',
      'allow_basic_without_tls',
    ],
  );
  const oidcIssuers = [...mapOf(file.oidc_issuers, 'url', issuerEntry).values()];
  if (oidcIssuers.length > 0 && !file.oidc_rules) file.oidc_issuers?.fail('needs oidc_rules, to say who may do what');
  return {
    tokens: tokensOf(file.tokens),
    users: mapOf(file.users, 'username', userEntry),
    certificates: mapOf(file.cert_identities, 'subject_cn', certificateEntry),
    oidcIssuers,
    oidcRules: file.oidc_rules?.items().map(ruleEntry),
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

function tokensOf(list: Field | undefined): TokenTable {
  const tokens = new TokenTable();
  for (const [digest, { plain, identity }] of mapOf(list, 'token', tokenEntry)) {
    tokens.add(plain === undefined ? { digest } : { header: bearerHeaderOf(plain) }, identity);
  }
  return tokens;
}

/** By its digest, so that a token is not listed in both forms. */
function tokenEntry(entry: Field): [string, { plain: string | undefined; identity: Identity }] {
  const fields = entry.fields(['id', 'scopes'], ['token', 'token_sha256', 'expires', ...LIMITS]);
  if (fields.token && fields.token_sha256) entry.fail('has both token and token_sha256');
  const plain = fields.token?.parsed(token);
  const digest = plain === undefined ? fields.token_sha256?.parsed(sha256) : digestOf(plain);
  const identity = { ...identityOf(fields.id, fields), expiresAtMs: fields.expires?.parsed(parseExpiry) };
  return [digest ?? entry.fail('has no token or token_sha256'), { plain, identity }];
}

function userEntry(entry: Field): [string, User] {
  const fields = entry.fields(['id', 'username', 'password_bcrypt', 'scopes'], LIMITS);
  const username = fields.username.parsed(parseName);
  if (username.includes(':')) fields.username.fail('holds a colon, which HTTP Basic cannot carry');
  const passwordHash = fields.password_bcrypt.parsed(bcryptHash);
  return [username, { identity: identityOf(fields.id, fields), passwordHash }];
}

function certificateEntry(entry: Field): [string, Identity] {
  const fields = entry.fields(['subject_cn', 'scopes'], LIMITS);
  const identity = identityOf(fields.subject_cn, fields);
  return [identity.id, identity];
}

function quotaEntry(entry: Field): [string, number] {
  const fields = entry.fields(['name', 'max_memory'], []);
  return [fields.name.parsed(parseName), fields.max_memory.parsed(size('1KiB', '1TiB'))];
}

function identityOf(id: Field, fields: RightsFields): Identity {
  const rights = rightsOf(fields);
  return { id: id.parsed(parseName), ...rights, tenant: rights.tenant ?? DEFAULT_TENANT };
}

function sha256(text: string): string {
  if (!/^[\da-f]{64}$/i.test(text)) throw new SettingError('expected 64 hexadecimal digits');
  const digest = text.toLowerCase();
  // What a script gives when its variable is not set.
  if (digest === digestOf('') || digest === digestOf('\n')) throw new SettingError('it is the hash of an empty token');
  return digest;
}

function bcryptHash(text: string): string {
  const cost = Number(/^\$2[aby]\$(\d\d)\$[./A-Za-z0-9]{53}$/.exec(text)?.[1]);
  // htpasswd and PHP write 2y and Go writes 2a for what the library calls 2b.
  if (cost >= 4 && cost <= BCRYPT_COST_MAX) return `$2b${text.slice(3)}`;
  throw new SettingError(
    `expected a bcrypt hash: 60 characters that start like $2b$10$, of cost 4 to ${BCRYPT_COST_MAX}`,
  );
}
