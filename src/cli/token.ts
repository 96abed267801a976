import { randomBytes } from 'node:crypto';
import { type Command, Option } from 'commander';
import { isName, NAME_RULE, SCOPES } from '../auth/identity.js';
import { examples, parsedBy, shortCommand } from './command.js';
import { Failure } from './failure.js';
import { askSecrets, readStandardInput } from './input.js';
import { printJson, printLines } from './output.js';

const TOKEN_BYTES = 32;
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
}

export function tokenCommand(): Command {
  return shortCommand('token', 'make a token or a password hash for the auth file')
    .option('--password', 'hash a password, which is asked for or read from standard input')
    .option('--id <name>', 'print a whole entry for this caller, who is a user with --password', parsedBy(name))
    .addOption(new Option('--scopes <list>', 'its scopes (default: read,write)').argParser(parsedBy(scopes)))
    .option('--tenant <name>', 'its tenant', parsedBy(name))
    .option('--teams <list>', 'its build teams', parsedBy(names))
    .addHelpText(
      'after',
      examples(
        'shoal token',
        'shoal token --id ci --tenant shop',
        'shoal token --password --id ops --scopes read,admin',
      ),
    )
    .action(makeCredential);
}

async function makeCredential({ json, password, id, scopes, tenant, teams }: TokenOptions): Promise<void> {
  if (id === undefined && (scopes || tenant || teams)) throw new Failure('--scopes, --tenant and --teams need --id');
  if (password && id?.includes(':')) throw new Failure('a user name cannot hold a colon');
  const secret = password ? await hashOf(await readPassword()) : randomBytes(TOKEN_BYTES).toString('hex');
  const credential = password ? { username: id, password_bcrypt: secret } : { token: secret };
  if (id === undefined) return json ? printJson(credential) : printLines([secret]);

  const entry = { id, ...credential, scopes: scopes ?? ['read', 'write'], tenant, teams };
  if (json) return printJson(entry);
  const fields = Object.entries(entry).filter(([, value]) => value !== undefined);
  return printLines([
    password ? 'users:' : 'tokens:',
    ...fields.map(([field, value], index) => `  ${index === 0 ? '-' : ' '} ${field}: ${JSON.stringify(value)}`),
  ]);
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

function name(text: string): string {
  if (isName(text)) return text;
  throw new Error(`expected ${NAME_RULE}`);
}

function names(text: string): string[] {
  return text.split(',').map((each) => name(each.trim()));
}

function scopes(text: string): string[] {
  const list = text.split(',').map((each) => each.trim());
  if (list.every((each) => SCOPES.some((scope) => scope === each))) return list;
  throw new Error(`expected some of ${SCOPES.join(', ')}, between commas`);
}
