import {
  chmodSync,
  chownSync,
  lstatSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { readAuthFile } from '../../src/auth/auth-file.js';
import { addToAuthFile } from '../../src/cli/auth-file/add.js';
import { tokenCommand } from '../../src/cli/token.js';

let folder: string;
let path: string;
beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'shoal-token-'));
  path = join(folder, 'auth.yaml');
});
afterEach(() => rmSync(folder, { recursive: true }));

const add = (id = 'né', to = path) => addToAuthFile(to, 'tokens', { id, token: id, scopes: ['read'] });
const lines = (indent: string) => `${indent}- id: "né"\n${indent}  token: "né"\n${indent}  scopes: ["read"]\n`;
const JSON_ENTRY = '{"id":"né","token":"né","scopes":["read"]}';
const OLD = '{ id: a, token: a, scopes: [read] }';
const BLOCK = `# Équipe\ntokens:\n  - id: a # ours\n    token:   0012\n    scopes:\n      - read\n§\n# Quotas\ntenants: []\n`;

// § marks the place.
test.each([
  ['block entries', BLOCK, lines('  ')],
  ['entries that are not indented', `tokens:\n- ${OLD} # ours\n§allow_anonymous: no\n`, lines('')],
  ['a deeper indent', `  tokens:\n      - ${OLD}\n§`, lines('      ')],
  ['no final line break', `tokens:\n  - ${OLD} # ours§`, `\n${lines('  ')}`],
  ['a token in a block', 'tokens:\n  - id: a\n    scopes: [read]\n    token: |\n      a\n§users: []\n', lines('  ')],
  ['an anchor', `tokens: &all\n  - ${OLD}\n§`, lines('  ')],
  ['no tokens', 'users: [] # none\n§', `tokens:\n${lines('  ')}`],
  ['document markers', '---\nusers: []\n§...\n', `tokens:\n${lines('  ')}`],
  ['only comments', '# To do\n§', `tokens:\n${lines('  ')}`],
  ['nothing', '§', `tokens:\n${lines('  ')}`],
  ['a key with no list', 'tokens: # none\n§users: []\n', lines('  ')],
  ['an empty list', 'tokens: [§] # none\n', JSON_ENTRY],
  ['a list in brackets', `tokens: [${OLD}§, ]\n`, `, ${JSON_ENTRY}`],
  ['JSON', `{\n  "tokens": [\n    {"id":"a","token":"a","scopes":["read"]}§\n  ]\n}\n`, `,\n    ${JSON_ENTRY}`],
  ['JSON with no tokens', '{"users":[]§}', `, "tokens": [${JSON_ENTRY}]`],
])('a file with %s gains the entry and nothing else', async (_, file, added) => {
  writeFileSync(path, file.replace('§', ''));
  await add();
  expect(readFileSync(path, 'utf8')).toBe(file.replace('§', added));
});

test.each<[string, (text: string) => Buffer]>([
  ['CRLF', (text) => Buffer.from(text.replaceAll('\n', '\r\n'))],
  ['CR', (text) => Buffer.from(text.replaceAll('\n', '\r'))],
  ['a byte-order mark', (text) => Buffer.from(`\ufeff${text}`)],
  ['UTF-16', (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ['big-endian UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
  ['a Latin-1 comment', (text) => Buffer.concat([Buffer.from('# \xe9\n', 'latin1'), Buffer.from(text)])],
])('a file saved with %s stays so', async (_, save) => {
  writeFileSync(path, save(BLOCK.replace('§', '')));
  await add();
  expect(readFileSync(path)).toEqual(save(BLOCK.replace('§', lines('  '))));
});

test('a new file is private, and an old one keeps its mode, owner and links, and is replaced whole', async () => {
  await add('a');
  expect(statSync(path).mode & 0o777).toBe(0o600);
  chmodSync(path, 0o440);
  if (process.getuid?.() === 0) chownSync(path, 1234, 5678);
  const { mode, uid, gid, ino } = statSync(path);
  const link = join(folder, 'link');
  symlinkSync(path, link);
  await add('b', link);
  expect(statSync(path)).toMatchObject({ mode, uid, gid });
  expect(statSync(path).ino).not.toBe(ino);
  expect([lstatSync(link).isSymbolicLink(), readAuthFile(path).tokens.size]).toEqual([true, 2]);
});

test('it waits for another command, and keeps what that one wrote', async () => {
  writeFileSync(`${path}.lock`, '');
  const adding = add();
  writeFileSync(path, `tokens: [${OLD}]`);
  rmSync(`${path}.lock`);
  await adding;
  expect(readAuthFile(path).tokens.size).toBe(2);
});

test.each([
  ['tokens:\n  - id: a\n', 'line 2'],
  [`tokens: [${OLD}]\ntokens: []\n`, 'a key is given twice'],
  ['tokens: &none []\nusers: *none\n', 'by hand'],
  ['just some notes\n', 'must hold'],
])('%j is left as it was', async (file, cause) => {
  writeFileSync(path, file);
  await expect(add()).rejects.toThrow(cause);
  expect([readFileSync(path, 'utf8'), readdirSync(folder)]).toEqual([file, ['auth.yaml']]);
});

/** `shoal token --id a --file`, in this process. */
async function runToken(...args: string[]) {
  const outcome = { code: 0, out: '', err: '' };
  const into = (name: 'out' | 'err') => (text: string, done?: () => void) => {
    outcome[name] += text;
    done?.();
    return true;
  };
  vi.spyOn(process.stdout, 'write').mockImplementation(into('out'));
  vi.spyOn(process.stderr, 'write').mockImplementation(into('err'));
  const exit = new Error('exit');
  vi.spyOn(process, 'exit').mockImplementation((code) => {
    outcome.code = Number(code);
    throw exit;
  });
  onTestFinished(() => void vi.restoreAllMocks());
  const parsing = tokenCommand().parseAsync(['--id', 'a', '--file', path, ...args], { from: 'user' });
  await parsing.catch((error) => expect(error).toBe(exit));
  return outcome;
}

test.each([
  ['--expires', '1w', 'such as 90d'],
  ['--expires', '2020-01-01', 'in the future'],
  ['--key-prefix', 'shop:*', 'without *'],
])('shoal token names the fault in %s %s, and adds nothing', async (flag, value, cause) => {
  expect(await runToken(flag, value)).toEqual({ code: 2, out: '', err: expect.stringContaining(cause) });
  expect(readdirSync(folder)).toEqual([]);
});

test('shoal token says when a token ends, and that an older one of its id still holds', async () => {
  vi.setSystemTime('2030-01-31T18:00:00Z');
  onTestFinished(() => void vi.useRealTimers());
  const first = await runToken('--expires', '6m');
  expect(first.err).toContain('until 2030-01-31T18:06:00Z');
  expect(first.err).not.toContain('older');
  const second = await runToken();
  expect(second.err).toContain('an older entry holds');
  expect([first, second].map(({ out }) => readAuthFile(path).tokens.get(`Bearer ${out.trim()}`))).toMatchObject([
    { id: 'a', expiresAtMs: Date.parse('2030-01-31T18:06:00Z') },
    { id: 'a', expiresAtMs: undefined },
  ]);
});
