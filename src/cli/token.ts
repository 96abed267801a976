import { randomBytes } from 'node:crypto';
import { type Command, Option } from 'commander';
import { parseKeyPrefix, parseName } from '../auth/entry-fields.js';
import { formatExpiry, parseExpiry } from '../auth/expiry.js';
import { SCOPES } from '../auth/identity.js';
import { digestOf } from '../auth/tokens.js';
import { parseDuration } from '../settings/duration.js';
import { addToAuthFile } from './auth-file/add.js';
import { blockLinesOf, type Entry } from './auth-file/insert.js';
import { examples, parsedBy, shortCommand } from './command.js';
import { Failure } from './failure.js';
import { askSecrets, readStandardInput } from './input.js';
import { printJson, printLines, warn } from './output.js';

const TOKEN_BYTES = 32;
const DAY_MS = 86_400_000;
const BCRYPT_COST = 10;
/** bcrypt ignores the rest. */
const PASSWORD_BYTES_MAX = 72;
const INPUT_BYTES_MAX = 4096;

interface TokenOptions {
  json?: boolean;
  password?: boolean;
  id?: string;
  scopes?: string[];
  tenant?: string;
  teams?: string[];
  keyPrefix?: string;
  expires?: string;
  file?: string;
}

export function tokenCommand(): Command {
  return shortCommand('token', 'make a token or a password hash for the auth file')
    .option('--password', 'hash a password, which is asked for or read from standard input')
    .option('--id <name>', 'print a whole entry for this caller, who is a user with --password', parsedBy(parseName))
    .addOption(new Option('--scopes <list>', 'its scopes (default: read,write)').argParser(parsedBy(scopes)))
    .option('--tenant <name>', 'its tenant', parsedBy(parseName))
    .option('--teams <list>', 'its build teams', parsedBy(names))
    .option('--key-prefix <text>', 'what its keys must start with', parsedBy(parseKeyPrefix))
    .option('--expires <when>', 'its end: a duration such as 90d or 12h, a date, or a time', parsedBy(expiry))
    .option('--file <path>', 'add the entry to this auth file, with a hash of the token, and print the token')
    .addHelpText(
      'after',
      examples(
        'shoal token',
        'shoal token --id ci --tenant shop --expires 90d --file auth.yaml',
        'shoal token --password --id ops --scopes read,admin',
      ),
    )
    .action(makeCredential);
}

async function makeCredential(options: TokenOptions): Promise<void> {
  const { json, password, id, file, expires } = options;
  checkOptions(options);
  const secret = password ? await hashOf(await readPassword()) : randomBytes(TOKEN_BYTES).toString('hex');
  const credential = password ? { username: id, password_bcrypt: secret } : { token: secret };
  if (id === undefined) return json ? printJson(credential) : printLines([secret]);

  const list = password ? 'users' : 'tokens';
  const entry = entryOf(options, credential);
  if (file === undefined) return json ? printJson(entry) : printLines([`${list}:`, ...blockLinesOf(entry, '  ')]);

  const stored = password ? entry : entryOf(options, { token_sha256: digestOf(secret) });
  const olderCount = await addToAuthFile(file, list, stored);
  // The end is spelt out, since 6m is minutes and someone may mean months.
  const until = expires === undefined ? '' : `, until ${expires}`;
  warn(`added ${id} to ${file}${until}${password ? '' : '; it holds only a hash, so keep the token now'}`);
  if (olderCount > 0) warn(`${id} was there already; an older entry holds until it expires or you remove it`);
  if (json) await printJson(entry);
  else if (!password) await printLines([secret]);
}

function checkOptions({ password, id, file, scopes, tenant, teams, keyPrefix, expires }: TokenOptions): void {
  if (id === undefined && (file !== undefined || scopes || tenant || teams || keyPrefix || expires)) {
    throw new Failure('--file, --scopes, --tenant, --teams, --key-prefix and --expires need --id');
  }
  if (password && id?.includes(':')) throw new Failure('a user name cannot hold a colon');
  if (password && expires) throw new Failure('--expires is for tokens, not passwords');
  if (keyPrefix !== keyPrefix?.trim()) throw new Failure('--key-prefix starts or ends with a space');
  if (keyPrefix && scopes?.includes('admin')) throw new Failure('--key-prefix cannot limit the admin scope');
}

function entryOf(
  { id, scopes = ['read', 'write'], tenant, teams, keyPrefix, expires }: TokenOptions,
  credential: object,
): Entry {
  const fields = { id, ...credential, scopes, tenant, teams, key_prefix: keyPrefix, expires };
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as Entry;
}

async function readPassword(): Promise<Buffer> {
  if (!process.stdin.isTTY) {
    const text = (await readStandardInput(INPUT_BYTES_MAX)).toString('latin1');
    return Buffer.from(text.replace(/\r?\n$/, ''), 'latin1');
  }
  const [first, second] = await askSecrets(['Password: ', 'Again: ']);
  if (first !== second) throw new Failure('the two passwords differ');
  return Buffer.from(first);
}

async function hashOf(password: Buffer): Promise<string> {
  if (password.length === 0) throw new Failure('the password is empty');
  if (password.some((byte) => byte < 0x20))
    throw new Failure('the password must be one line, with no control character');
  if (password.length > PASSWORD_BYTES_MAX) {
    throw new Failure(`the password is longer than the ${PASSWORD_BYTES_MAX} bytes that bcrypt reads`);
  }
  const { default: bcrypt } = await import('bcrypt');
  return bcrypt.hash(password, BCRYPT_COST);
}

/** Takes what the file does, or the time from now. */
function expiry(text: string): string {
  const lifeMs = /^\d{1,5}d$/.test(text) ? Number.parseInt(text, 10) * DAY_MS : parseDuration(text);
  if (lifeMs === undefined && !/^\d{4}-/.test(text))
    throw new Error('expected a duration such as 90d or 12h, or a date such as 2030-01-31');
  const ms = lifeMs === undefined ? parseExpiry(text) : Math.ceil((Date.now() + lifeMs) / 1000) * 1000;
  if ((lifeMs ?? ms - Date.now()) <= 0) throw new Error('expected a time in the future');
  return formatExpiry(ms);
}

function names(text: string): string[] {
  return text.split(',').map((each) => parseName(each.trim()));
}

function scopes(text: string): string[] {
  const list = text.split(',').map((each) => each.trim());
  if (list.every((each) => SCOPES.some((scope) => scope === each))) return list;
  throw new Error(`expected some of ${SCOPES.join(', ')}, between commas`);
}
