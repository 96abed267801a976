import { hash } from 'node:crypto';
import { tmpdir } from 'node:os';
import { expect, test } from 'vitest';
import { parseAuthFile, readAuthFile } from '../../src/auth/auth-file.js';

const HASH = `$04$${'a'.repeat(53)}`;
const DIGEST = hash('sha256', 'hunter2');
const FILE = `# Équipe
tokens:
  - id: ci
    token: hunter2
    scopes: &both [read, write]
    tenant: acme
    teams: [web, 42]
users:
  - { id: ops, username: ops, password_bcrypt: "$2y${HASH}", scopes: *both }
cert_identities:
  - subject_cn: builder
    scopes:
      - admin
tenants:
  - { name: acme, max_memory: 64MiB }
allow_basic_without_tls: true
`;
const parse = (text: string) => parseAuthFile(Buffer.from(text));

test('every key is read', () => {
  const both = ['read', 'write'];
  const { tokens, ...rest } = parse(FILE);
  expect(tokens.get('Bearer hunter2')).toEqual({ id: 'ci', scopes: both, tenant: 'acme', teams: ['web', '42'] });
  expect(rest).toEqual({
    oidcIssuers: [],
    users: new Map([['ops', { identity: { id: 'ops', scopes: both, tenant: 'default' }, passwordHash: `$2b${HASH}` }]]),
    certificates: new Map([['builder', { id: 'builder', scopes: ['admin'], tenant: 'default' }]]),
    quotas: new Map([['acme', 64 * 2 ** 20]]),
    allowsAnonymous: false,
    allowsBasicWithoutTls: true,
  });
});

test.each([
  ['a byte-order mark', Buffer.from(`\ufeff${FILE}`)],
  ['CRLF', Buffer.from(FILE.replaceAll('\n', '\r\n'))],
  ['CR', Buffer.from(FILE.replaceAll('\n', '\r'))],
  ['UTF-16', Buffer.from(`\ufeff${FILE}`, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\ufeff${FILE}`, 'utf16le').swap16()],
  ['a Latin-1 comment', Buffer.from(FILE, 'latin1')],
  ['a token in a block', Buffer.from(FILE.replace('hunter2', '|\n      hunter2'))],
])('a file with %s means the same', (_, bytes) => {
  expect(parseAuthFile(bytes)).toEqual(parse(FILE));
});

test.each(['0012', '1e3', '0x1F', '12345678901234567890', '1.50', 'true'])('the token %s stays as typed', (token) => {
  expect([...parse(FILE.replace('hunter2', token)).tokens.keys()]).toEqual([`Bearer ${token}`]);
});

test.each([
  ['tokens:', 'token:', 'line 2: a key "token" is unknown'],
  ['    tenant: acme', '    tenant:', 'line 6: tenant is empty'],
  ['    tenant: acme', '    tenant: "a\\0b"', 'line 6: tenant is not valid'],
  ['    tenant: acme', '\ttenant: acme', 'line 6: not valid YAML: indent with spaces'],
  ['    tenant: acme', '    token: hunter2', 'line 6: not valid YAML: a key is given twice'],
  ['    token: hunter2\n', '', 'line 3: an entry of tokens has no token'],
  ['# Équipe', '```yaml', 'line 1: remove the Markdown fence'],
  [' hunter2', '\u00a0hunter2', 'line 4: there is a no-break'],
  ['hunter2', 'null', 'line 4: token is empty'],
  ['hunter2', '*hunter2', 'line 4: token starts with *'],
  ['hunter2', '!hunter2 x', 'line 4: not valid YAML'],
  ['hunter2', '@hunter2', 'line 4: not valid YAML'],
  ['hunter2', '“hunter2”', 'line 4: token is in typographic quotes'],
  ['hunter2', `$\{hunter2}`, 'line 4: token looks like a variable'],
  ['[web, 42]', '[]', 'line 7: teams is empty'],
  ['[web, 42]', 'web', 'line 7: teams must be a list'],
  ['- admin', '- root', 'line 13: an entry of scopes is not valid: expected one of read, write, admin'],
  [`$2y${HASH}`, 'hunter2', 'line 9: password_bcrypt is not valid'],
  ['$2y$04', '$2y$31', 'line 9: password_bcrypt is not valid'],
  ['username: ops', 'username: "o:ps"', 'line 9: username holds a colon'],
  ['users:', '  - { id: b, token: hunter2, scopes: [read] }\nusers:', 'line 8: an entry of tokens has the same token'],
  ['token: hunter2', 'token_sha256: hunter2', 'line 4: token_sha256 is not valid'],
  ['token: hunter2', `token_sha256: ${hash('sha256', '')}`, 'the hash of an empty token'],
  ['tenant: acme', `token_sha256: ${DIGEST}`, 'line 3: an entry of tokens has both'],
  ['users:', `  - { id: b, token_sha256: ${DIGEST}, scopes: [read] }\nusers:`, 'has the same token'],
  ['tenant: acme', 'expires: 01/02/2030', 'line 6: expires is not valid'],
  ['tenant: acme', 'expires: 2030-02-30', 'line 6: expires is not valid'],
  ['tenant: acme', 'expires: 2030-01-31 18:00', 'a time with its zone'],
  ['tenant: acme', 'key_prefix: "shop:*"', 'line 6: key_prefix is not valid'],
  ['tenant: acme', 'key_prefix: "shop "', 'line 6: key_prefix starts or ends with a space'],
  ['tenant: acme', 'key_prefix: ""', 'line 6: key_prefix is empty'],
  ['- admin', '- admin\n    key_prefix: a', 'line 14: key_prefix cannot limit admin'],
  ['64MiB', 'lots', 'line 15: max_memory is not valid'],
  ['tls: true', 'tls: maybe', 'line 16: allow_basic_without_tls is not valid'],
])('%j changed to %j is refused with its line, and without the secret', (from, to, message) => {
  const attempt = () => parse(FILE.replace(from, () => to));
  expect(attempt).toThrow(message);
  expect(attempt).not.toThrow('hunter2');
});

test.each([
  ['2030-01-31', '2030-01-31T00:00:00Z'],
  ['2030-01-31 18:00 +02:00', '2030-01-31T16:00:00Z'],
  ['2030-01-31t18:00:01.5z', '2030-01-31T18:00:01.500Z'],
])('an expiry of %s is %s', (text, time) => {
  const { tokens } = parse(FILE.replace('tenant: acme', `expires: ${text}`));
  expect(tokens.get('Bearer hunter2')?.expiresAtMs).toBe(Date.parse(time));
});

test('a file that is empty, missing or a directory is refused by name', () => {
  expect(() => parse('# nothing yet\n')).toThrow('the file is empty');
  expect(() => readAuthFile('missing.yaml')).toThrow('missing.yaml: there is no such file');
  expect(() => readAuthFile(tmpdir())).toThrow('it is a directory');
});

test.each([FILE, 'tokens: [{id: ci, token: hunter2}]', '{"tokens":[{"token":"hunter2"}]}', btoa(FILE.repeat(20))])(
  'content %# in place of the path is not repeated in the error',
  (content) => {
    expect(() => readAuthFile(content)).toThrow(/^expected the path of a readable file, not its content$/);
  },
);
